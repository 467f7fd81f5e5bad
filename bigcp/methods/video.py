"""What following its motion changes in the model of a video."""

from dataclasses import replace
from math import prod

from bigcp.chunked.plan import plan_for
from bigcp.chunked.source import Source
from bigcp.errors import InputError
from bigcp.methods.estimate import Estimate
from bigcp.methods.finders import motion as finder
from bigcp.methods.model import Model
from bigcp.methods.settings import Settings
from bigcp.methods.survey import Survey
from bigcp.numerics.operators.motion import Motion
from bigcp.numerics.parts import Basis, Blur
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
    return finder.find(found, settings, search), []


def within_memory(estimate: Estimate, source: Source) -> Estimate:
    """The estimate, with smaller panes if its own do not fit the workers."""
    if not (model := estimate.model) or not model.motion:
        return estimate
    pane = own = model.motion.pane
    while not _fits(smaller := replace(model, motion=replace(model.motion, pane=pane)), source):
        last, pane = pane, finder.pane_for(source.shape, prod(pane) - 1)
        if pane == last:
            return estimate
    if pane == own:
        return estimate
    note = (
        f"To fit the memory, the motion was followed in panes of {pane[0]} x {pane[1]} pixels. "
        "More memory for each thread would be quicker, and give a slightly different result."
    )
    return replace(estimate, model=smaller, notes=[*estimate.notes, note])


def _fits(model: Model, source: Source) -> bool:
    try:
        plan_for(source, model.job())
    except InputError:
        return False
    return True


def takes_tiles(blur: Blur, motion: Motion | None) -> bool:
    """Whether shrinkage along the flow takes the place of TV."""
    return bool(motion) and Tiles().suits(blur, Basis())


def following(model: Model, motion: Motion | None) -> Model:
    """The model of the volume, along the flow. One that has no use for it stays as it is."""
    return model.following(motion) if motion else model
