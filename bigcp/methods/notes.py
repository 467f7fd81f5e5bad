"""What the default method checks about its own result, in plain words."""

from bigcp.methods.settings import Settings
from bigcp.methods.survey import Survey
from bigcp.methods.weight import HIGH_RESIDUAL
from bigcp.numerics.estimation import motion
from bigcp.numerics.parts import Blur

NO_BLUR = (
    "No blur was found, so the volume was only denoised. A mild blur looks like a sharp scene; if "
    "you know it, state it with --fwhm or --mtf, or as kernel=bigcp.Gaussian(...)."
)
_ONE_KERNEL = "no change in the blur is known or shows there, so one kernel was used."
_STEADY = 0.7


def on_fit(residual: float, sigma: float) -> list[str]:
    if residual <= max(HIGH_RESIDUAL * sigma, 1e-3):
        return []
    return [
        f"The residual is {residual / sigma:.1f} times the noise, so the kernel does not explain "
        "the data well: it may be too wide, or the blur may vary from place to place. Look at the "
        "result before you trust it."
    ]


def on_motion(found: Survey, settings: Settings) -> list[str]:
    if settings.roles[0] != "time" or found.sample.shape[0] < 5:
        return []
    if motion.steadiness(found.sample[:4].sum(motion.shift_sums)) < _STEADY:
        return []
    return [
        "The scene moves steadily in one direction, so blur along {0} and blur along the movement "
        "give the same video. The kernel may name the wrong axis."
    ]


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
                f"support was not followed along {{{axis}}}: the lens's haze needs {length} "
                "samples."
            )
    if settings.rank and (rank := max(taps.rank for taps in blur.extremes)) > settings.rank:
        notes.append(f"rank={settings.rank} was not followed: the kernel has {rank} terms.")
    return notes
