"""A kernel in words, and its profiles."""

from typing import TYPE_CHECKING

import numpy as np

from bigcp.kernel.terms import Terms
from bigcp.numerics.psf.cp import Taps

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BARS = "▁▂▃▄▅▆▇█"
_MOST_TERMS_DRAWN = 4


def shares(taps: Taps, axis: int) -> np.ndarray:
    """(length, rank): each term summed over the other two axes."""
    others = [factor.sum(axis=0) for a, factor in enumerate(taps.factors) if a != axis]
    return taps.factors[axis] * others[0] * others[1]


def width(taps: Taps, axis: int) -> float:
    """The standard deviation of the blur along an axis, in samples."""
    profile, lags = shares(taps, axis).sum(axis=1) / taps.total(), taps.lags(axis)
    return float(np.sqrt(max(profile @ (lags - profile @ lags) ** 2, 0)))


def describe(terms: Terms, widths: bool = True) -> list[str]:
    """A line for each dimension that has any blur; for each channel, unless they are alike."""
    each = [_lines(terms, channel, widths) for channel in range(len(terms.taps))]
    if all(lines == each[0] for lines in each):
        return each[0]
    return [_prefix(terms, n) + line for n, lines in enumerate(each) for line in lines]


def _lines(terms: Terms, channel: int, widths: bool) -> list[str]:
    taps, lines = terms.taps[channel].trimmed(), []
    if variation := terms.variation(channel):
        names = " and ".join(str(terms.axes[axis]) for axis in variation.axes)
        lines.append(f"changes along {names}; in the middle:")
    if max(taps.shape) == 1:
        return [*lines, "no blur"]
    return lines + [f"{dim}: {_words(taps, terms.axes.index(dim), widths)}" for dim in terms.dims]


def _prefix(terms: Terms, channel: int) -> str:
    return f"{terms.channel} {channel}, " if len(terms.taps) > 1 else ""


def _words(taps: Taps, axis: int, with_width: bool) -> str:
    lags = taps.lags(axis)
    if len(lags) == 1:
        return "no blur"
    profile = np.maximum(shares(taps, axis).sum(axis=1), 0)
    heights = np.rint(profile / profile.max() * (len(_BARS) - 1)).astype(int)
    bars = "".join(_BARS[height] for height in heights) if len(lags) <= 33 else ""
    deviation = f"width {width(taps, axis):.2f}, " * with_width
    return f"{deviation}lags {lags[0]} to {lags[-1]}  {bars}".rstrip()


def draw_along(terms: Terms, dim: str, panel: "Axes") -> None:
    """The profile along one dimension and, dotted, the terms that it sums."""
    axis = terms.axes.index(dim)
    lags = terms.lags(axis)
    for channel, taps in enumerate(terms.padded()):
        parts, colour = shares(taps, axis), f"C{channel % 10}"
        label = _prefix(terms, channel).removesuffix(", ")
        panel.plot(lags, parts.sum(axis=1), ".-", color=colour, label=label)
        if 1 < taps.rank <= _MOST_TERMS_DRAWN:
            panel.plot(lags, parts, ":", color=colour)
    panel.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    panel.set_xlabel(f"lag along {dim}", parse_math=False)
    panel.set(ylabel="weight", xlim=(lags[0] - 1.2, lags[-1] + 1.2))
    panel.locator_params(axis="x", integer=True)
