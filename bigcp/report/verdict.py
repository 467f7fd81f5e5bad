"""What a run came to, in one plain sentence."""

from collections.abc import Sequence

import numpy as np

from bigcp.labels import Layout
from bigcp.labels.rulers import Ruler
from bigcp.report.excerpt import Excerpt
from bigcp.report.findings import Channel, Findings

NO_BLUR = "No blur was found, so the volume was only denoised"
# Words of a run's notes, and the doubt that each stands for.
_DOUBTS = {
    "the kernel does not explain the data": "the kernel does not explain the recording well",
    "reaches the edge of the support": "it may be wider than was searched for",
    "is still above the noise": "the rounds ended before the fit had reached the noise",
}
_CLOSE, _FAR = 1.3, 2.5  # the residual, in noise levels
_POINT, _SHARPER = 1.001, 0.97  # a FWHM in samples, and one over another
_MORE_CONTRAST = 0.1
_NORMAL_MEDIAN = 0.6745  # of |x| for a standard normal x


def sentence(findings: Findings, parts: Sequence[Excerpt]) -> str:
    channels = findings.channels
    blurred = [channel for channel in channels if channel.is_blurred]
    if not any(np.isfinite(part.observed).any() for part in parts):
        return "The part that is shown holds no values, so there is nothing to judge."
    if streaks := [channel.streaks.longest for channel in channels if channel.streaks]:
        lens = f", as was a {_blur(blurred, findings.layout)}" if blurred else ""
        return f"Motion blur with streaks of up to {max(streaks):.0f} pixels was reduced{lens}."
    if not blurred:
        done = (
            NO_BLUR
            if findings.is_blind
            else "The kernel is a point, so the volume was only denoised"
        )
        return f"{done}{_mended(channels)}."
    blur = _blur(blurred, findings.layout)
    done = f"A {blur} was found and removed" if findings.is_blind else f"A known {blur} was removed"
    if len(blurred) < len(channels):
        done += f" in {len(blurred)} of {len(channels)} channels"
    widths, is_sharper = _widths(blurred, findings)
    done += widths
    doubts = [doubt for words, doubt in _DOUBTS.items() if any(words in n for n in findings.notes)]
    is_known = all(part.is_enclosed for part in parts)
    misfit = max(map(_misfit, parts, channels)) if is_known else 0.0
    if misfit > _FAR:
        doubts.append(f"what it leaves unexplained is {misfit:.1f} times the noise")
    if doubts:
        return f"{done}, but {doubts[0]}, so look closely before you trust the result."
    if not is_sharper and any(map(_gains_contrast, blurred)):
        return f"{done}, which raised the contrast, though faint detail is no narrower for it."
    if not is_sharper:
        return f"{done}, but faint detail is no sharper for it: the noise sets the resolution."
    if not is_known:
        return f"{done}."
    if misfit > _CLOSE:
        return f"{done}, and what it leaves unexplained is {misfit:.1f} times the noise."
    return f"{done}, and the result fits the recording to within its noise."


def _blur(channels: Sequence[Channel], layout: Layout) -> str:
    changing = sorted({axis for c in channels if c.variation for axis in c.variation.axes})
    names = " and ".join(str(layout.axes[axis]) for axis in changing)
    return f"blur that changes along {names}" if changing else "blur"


def _widths(channels: Sequence[Channel], findings: Findings) -> tuple[str, bool]:
    """What became of the widest FWHM in the plane and along the first axis; and if any shrank."""
    phrases, gains = [], []
    for axes in ((1, 2), (0,)):
        found = [
            (c.before[a].fwhm, c.after[a].fwhm, a) for c in channels for a in axes if a in c.before
        ]
        before, after, axis = max(found, key=lambda own: own[0], default=(0, 0, 0))
        if before > _POINT:
            dim = findings.layout.axes[axis]
            ruler = Ruler.along(findings.observed, dim)
            sizes = [ruler.text(width) for width in (before, after) if not np.isnan(width)]
            phrases.append(f"{'from ' * (len(sizes) > 1)}{' to '.join(sizes)} along {dim}")
            gains += [after < _SHARPER * before] * (len(sizes) > 1)
    if not phrases:
        return "", True
    return f" (FWHM {', and '.join(phrases)})", any(gains) or not gains


def _gains_contrast(channel: Channel) -> bool:
    """At any frequency in the plane, as when haze is removed from around a core that stays."""
    gains = (channel.after[axis].mtf - own.mtf for axis, own in channel.before.items() if axis)
    return any((gain > _MORE_CONTRAST).any() for gain in gains)


def _misfit(part: Excerpt, channel: Channel) -> float:
    """By the median, which defects and the border do not move."""
    noise = channel.sensor["noise"].values
    noise = noise[part.indices[0], None, None] if noise.ndim else noise
    sizes = np.abs(part.residual) / np.where(noise > 0, noise, np.nan)
    sizes = sizes[np.isfinite(sizes)]
    return float(np.median(sizes)) / _NORMAL_MEDIAN if sizes.size else 0.0


def _mended(channels: Sequence[Channel]) -> str:
    kinds = {"stripes": ("stripes",), "defects": ("defective", "dead_elements", "saturated")}
    found = [
        kind
        for kind, names in kinds.items()
        if any(c.sensor["mended"] and c.sensor[name].any() for c in channels for name in names)
    ]
    return f", and its {' and '.join(found)} were mended" if found else ""
