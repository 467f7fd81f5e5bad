"""What following its motion changes in the model of a video."""

from dataclasses import replace

from bigcp.methods.finders import motion as finder
from bigcp.methods.model import Model
from bigcp.methods.settings import Settings
from bigcp.methods.survey import Survey
from bigcp.numerics.operators.convolution import Uniform
from bigcp.numerics.operators.motion import Motion
from bigcp.numerics.parts import Blur
from bigcp.numerics.priors.shrinkage import Shrinkage
from bigcp.numerics.solvers.fista import FISTA
from bigcp.numerics.solvers.tiles import Tiles


def motion_of(found: Survey, settings: Settings, blind: bool) -> tuple[Motion | None, list[str]]:
    """The motion of a video that can be followed, and notes on what was left undone.

    A shutter is looked for only where any other blur that varies would be.
    """
    if not settings.is_video:
        return None, []
    if obstacle := finder.obstacle(found, settings):
        if settings.shutter:
            return None, [f"shutter={settings.shutter:g} was not followed: {obstacle}."]
        is_worth_saying = "OpenCV" in obstacle
        return None, [f"The motion was not followed: {obstacle}."] * is_worth_saying
    search = blind and settings.varies is None and all(settings.grow[1:])
    motion = finder.find(found, settings, search)
    if motion.pane == finder.pane_for(found.source.shape):
        return motion, []
    height, width = motion.pane
    return motion, [
        f"To fit the memory, the motion was followed in panes of {height} x {width} pixels. More "
        "memory for each thread would be quicker, and give a slightly different result."
    ]


def takes_tiles(blur: Blur, motion: Motion | None) -> bool:
    """Whether shrinkage along the flow takes the place of TV."""
    return bool(motion) and isinstance(blur, Uniform) and blur.is_planar


def following(model: Model, motion: Motion | None) -> Model:
    """The model of the volume, along the flow. One that has no use for it stays as it is."""
    if takes_tiles(model.blur, motion) and isinstance(model.solver, FISTA):
        taps = model.blur.envelope
        is_bell = model.solver.inverse or max(taps.shape) == 1
        # Without a pilot, shrinkage cannot fill in a kernel's zeros, and needs white noise.
        is_plain = is_bell and not (model.sensor.grain or model.sensor.drifts)
        prior = Shrinkage(model.prior.alpha)
        solver = Tiles(taps, pilot=None if is_plain else model.solver)
        return replace(model, prior=prior, solver=solver, motion=motion)
    return replace(model, motion=motion) if motion and motion.shutters else model
