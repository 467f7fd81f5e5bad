"""What the default method checks about its own result, in plain words."""

from bigcp.methods.settings import Settings
from bigcp.methods.survey import Survey
from bigcp.methods.weight import HIGH_RESIDUAL
from bigcp.numerics.estimation import motion
from bigcp.numerics.parts import Blur
from bigcp.numerics.psf.cp import Taps

NO_BLUR = "No blur was found, so the volume was only denoised."
_ONE_KERNEL = "no change in the blur is known or shows there, so one kernel was used."
_STEADY = 0.7
_HEAVY_TAIL = 0.05  # of a factor's peak, at its last lag


def on_fit(residual: float, sigma: float) -> list[str]:
    if residual <= max(HIGH_RESIDUAL * sigma, 1e-3):
        return []
    return [
        f"The residual is {residual / sigma:.1f} times the noise, so the kernel does not explain "
        "the data well: it may be too wide, or the blur may vary from place to place. Look at the "
        "result before you trust it."
    ]


def on_kernel(taps: Taps, limits: list[int]) -> list[str]:
    """Notes on a kernel that is a point, or that reaches ``limits``, the longest lags searched."""
    if taps.shape == (1, 1, 1):
        return [NO_BLUR]
    notes = []
    for axis in range(3):
        profile = taps.profile(axis)
        if 0 < limits[axis] <= taps.lags(axis)[-1] and profile[-1] > _HEAVY_TAIL * profile.max():
            notes.append(
                f"The blur along {{{axis}}} reaches the edge of the support "
                f"({len(profile)} samples) and may be wider; pass a larger support, or a "
                "measured kernel."
            )
    return notes


def on_motion(found: Survey, settings: Settings) -> list[str]:
    if settings.roles[0] != "time" or found.sample.shape[0] < 5:
        return []
    if motion.steadiness(found.sample[:4].sum(motion.shift_sums)) < _STEADY:
        return []
    return [
        "The scene moves steadily in one direction, so blur along {0} and blur along the movement "
        "give the same video. The kernel may name the wrong axis."
    ]


def along_first(one: Taps, notes: list[str], is_planar: bool) -> list[str]:
    """The notes on blur along the first axis that remain once a varying blur replaces a kernel."""
    if is_planar and one.shape[0] > 1:
        return ["A blur along {0} was seen and left in, since each plane has a kernel of its own."]
    return [note for note in notes if "{0}" in note]


def on_options(settings: Settings, blur: Blur) -> list[str]:
    """A note for each option that the blur which is used does not follow."""
    notes = []
    for axis in range(3):
        varies, length = axis in blur.axes, blur.envelope.shape[axis]
        if settings.varies is not None and varies != (axis in settings.varies):
            notes.append(
                f"varies was not followed along {{{axis}}}: "
                + ("the kernel changes along it too." if varies else _ONE_KERNEL)
            )
        if not settings.grow[axis] and length > settings.support[axis]:
            notes.append(
                f"support was not followed along {{{axis}}}: the blur varies, and where it is "
                f"widest it has {length} samples. Pass varies=() to keep to the support."
            )
    if settings.rank and (rank := max(taps.rank for taps in blur.extremes)) > settings.rank:
        notes.append(f"rank={settings.rank} was not followed: the kernel has {rank} terms.")
    return notes
