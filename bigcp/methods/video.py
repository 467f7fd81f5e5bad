"""What following its motion changes in the model of a video."""

from dataclasses import replace
from math import prod

from bigcp.chunked.job import BlockJob
from bigcp.chunked.plan import plan_for
from bigcp.chunked.source import Source
from bigcp.errors import InputError
from bigcp.methods.estimate import Estimate
from bigcp.methods.finders import motion as finder
from bigcp.methods.model import Model
from bigcp.methods.sensor.model import TYPICAL
from bigcp.methods.settings import Settings
from bigcp.methods.survey import Survey
from bigcp.numerics.operators.colour import LumaChroma
from bigcp.numerics.operators.convolution import Uniform
from bigcp.numerics.operators.motion import Motion
from bigcp.numerics.parts import Basis
from bigcp.numerics.psf.cp import Taps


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
    return finder.find(found, settings, search), []


def outline_job(
    source: Source, settings: Settings, taps: Taps | None, in_colour: bool
) -> BlockJob | None:
    """A video's likely job, before anything is learnt. None if its motion will not be followed."""
    if not settings.is_video or settings.varies or finder.obstacle_in(source.shape):
        return None
    blur, stated = Uniform(taps or Taps.identity()), (settings.shutter,) if settings.shutter else ()
    model = Model.usual(blur, TYPICAL, Basis()).for_the_volume(blur)
    model = model.following(Motion(finder.pane_for(source.shape), stated))
    if not model.motion:
        return None
    colour = LumaChroma(1.0, halved=True) if in_colour else None
    return _fitted(replace(model, colour=colour), source).job()


def within_memory(estimate: Estimate, source: Source) -> Estimate:
    """The estimate, with smaller panes if its own do not fit the workers."""
    if not estimate.model or (smaller := _fitted(estimate.model, source)) is estimate.model:
        return estimate
    assert smaller.motion
    height, width = smaller.motion.pane
    note = (
        f"To fit the memory, the motion was followed in panes of {height} x {width} pixels. "
        "More memory for each thread would be quicker, and give a slightly different result."
    )
    return replace(estimate, model=smaller, notes=[*estimate.notes, note])


def _fitted(model: Model, source: Source) -> Model:
    """With the largest panes that fit; as it is if none do."""
    smaller = model
    while (motion := smaller.motion) and not _fits(smaller, source):
        if (pane := finder.pane_for(source.shape, prod(motion.pane) - 1)) == motion.pane:
            return model
        smaller = replace(model, motion=replace(motion, pane=pane))
    return smaller


def _fits(model: Model, source: Source) -> bool:
    try:
        plan_for(source, model.job())
    except InputError:
        return False
    return True


def following(model: Model, motion: Motion | None, noise_kind: str = "") -> Model:
    """The model of the volume, along the flow. One that has no use for it stays as it is.

    A codec carries its errors from frame to frame, so a second pass would take them for the scene
    and sharpen them. With neither a kernel nor more noise than rounding, it has nothing to do.
    """
    is_plain = model.sensor.lossy and max(model.blur.envelope.shape) == 1
    return model.following(motion, noise_kind == "codec" or is_plain)
