"""The default method: sample → sensor → candidates → choice → model → weight."""

from dataclasses import replace

from bigcp.chunked.resources import local_threads
from bigcp.chunked.source import Source
from bigcp.methods import notes, video
from bigcp.methods.estimate import Estimate
from bigcp.methods.finders import shapes, trail
from bigcp.methods.finders.clues import VolumeClues
from bigcp.methods.pictures import Pictures
from bigcp.methods.selection import account, choice
from bigcp.methods.settings import Settings
from bigcp.methods.survey import Survey, survey
from bigcp.methods.tuning import Finding, tune
from bigcp.numerics.native import thread_pool
from bigcp.progress import stage

_UNNAMED = ("none", "round", "box", "scan")  # the kernel's own widths say all about these


def learn(source: Source, settings: Settings, given: Finding | None = None) -> Estimate:
    """The estimate that restores one channel. Its blur is found, unless it is given."""
    found = survey(source, settings)
    finding = known(found, settings, given) if given else find(found, settings)
    return tune(found, finding, settings)


def find(found: Survey, settings: Settings) -> Finding:
    """The blur that the sample shows. Beside a video's streaks, only a lens's is looked for."""
    motion, said = video.motion_of(found, settings, blind=True)
    has_streaks = bool(motion and motion.shutters)
    with stage("Finding the blur"), thread_pool.using(local_threads()):
        clues = VolumeClues(found, settings, travels=bool(motion and motion.travels))
        finding = _lens(clues.pictures) if has_streaks and not settings.varies else _chosen(clues)
    kept = [note for note in finding.notes if not (has_streaks and note == notes.NO_BLUR)]
    return replace(finding, notes=kept + said, motion=motion)


def known(found: Survey, settings: Settings, given: Finding) -> Finding:
    """A blur that was given, with a video's motion unless it has that already."""
    if given.motion:
        return given
    motion, said = video.motion_of(found, settings, blind=False)
    return replace(given, notes=list(dict.fromkeys(given.notes + said)), motion=motion)


def _lens(pictures: Pictures) -> Finding:
    if not pictures.show_enough:
        return Finding()
    return Finding(shapes.beside_streaks(pictures).blur)


def _chosen(clues: VolumeClues) -> Finding:
    chosen = choice.choose(clues)
    winner, said = chosen.winner, account.notes_on(chosen, clues.settings, trail.longest(clues))
    said = notes.on_motion(clues.found, clues.settings) + said
    finding = Finding(winner.search or winner.blur, winner.microscope, said, doubt=chosen.doubt)
    if winner.blur.axes or winner.microscope or not chosen.verdicts:
        return finding
    if (planar := winner.base or winner).kind not in _UNNAMED:
        return replace(finding, shape=planar.words)
    return replace(finding, spectrum=clues.pictures.curves(winner.planar))
