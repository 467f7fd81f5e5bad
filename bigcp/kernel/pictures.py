"""A kernel as pictures: in the plane, and how it changes over the volume."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from bigcp.kernel import view
from bigcp.kernel.terms import Terms
from bigcp.numerics.operators.variation import Variation
from bigcp.numerics.psf.cp import Taps, on_common_lags

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Drawing = Callable[["Axes"], None]

_ALONG, _ACROSS, _SHOWN = 200, 15, (2, 3)
_BORDER = 2  # lags of darkness around a kernel
_BEYOND = np.array([-1, 1]) * (_BORDER + 0.5)


def draw(terms: Terms, figure: "Figure") -> "Figure":
    profiles: list[Drawing] = [partial(view.draw_along, terms, dim) for dim in terms.dims]
    rows = [
        some for some in (profiles, list((shapes(terms, 0) | changes(terms, 0)).values())) if some
    ]
    columns = max(map(len, rows))
    figure.set_size_inches(3.3 * columns, 2.6 * len(rows))
    for row, some in enumerate(rows):
        for column, drawing in enumerate(some):
            drawing(figure.add_subplot(len(rows), columns, row * columns + column + 1))
    if len(terms.taps) > 1:
        for text in figure.axes[0].legend(fontsize="small").get_texts():
            text.set_parse_math(False)
    return figure


def shapes(terms: Terms, channel: int) -> dict[str, Drawing]:
    """The kernel in the plane and from the side, where it has a blur, by a description of each."""
    taps = terms.taps[channel].trimmed()
    found: dict[str, Drawing] = {}
    if max(taps.shape[1:]) > 1:
        found["The kernel in the plane"] = partial(_section, taps, terms, 1)
        if taps.shape[0] > 1:
            found["The kernel from the side"] = partial(_section, taps, terms, 0)
    return found


def changes(terms: Terms, channel: int, known: range | None = None) -> dict[str, Drawing]:
    """How the kernel varies. It may be ``known`` on only a part of the first axis."""
    if (variation := terms.variation(channel)) is None:
        return {}
    known = known or range(variation.shape[0])
    found: dict[str, Drawing] = {
        "The kernel at six places": partial(_gallery, variation, terms, known)
    }
    if 0 in variation.axes:
        found[f"The blur's width along {terms.axes[0]}"] = partial(_widths, variation, terms, known)
    if max(variation.axes) > 0:
        found["The blur's width by place"] = partial(_map, variation, terms)
    return found


def _section(taps: Taps, terms: Terms, axis: int, panel: "Axes") -> None:
    """The brightest value along the line of sight, by its square root, which shows the haze."""
    values = np.pad(taps.dense().max(axis=1 - axis).clip(0), _BORDER)
    (top, bottom), (left, right) = (taps.lags(a)[[0, -1]] + _BEYOND for a in (axis, 2))
    aspect = 1.0
    if axis == 0 and (depth := terms.spacing[0]) and (width := terms.spacing[2]):
        aspect = depth / width
    panel.imshow(np.sqrt(values), "magma", vmin=0, extent=(left, right, bottom, top), aspect=aspect)
    panel.set_xlabel(f"lag along {terms.axes[2]}", parse_math=False)
    panel.set_ylabel(f"lag along {terms.axes[axis]}", parse_math=False)
    panel.locator_params(integer=True, nbins=5)


def _gallery(variation: Variation, terms: Terms, known: range, panel: "Axes") -> None:
    """Along the diagonal of the axes on which it varies, each on its own grey scale."""
    axes, ends = variation.axes, (known[-1], *np.subtract(variation.shape[1:], 1))
    places = np.linspace((known[0], 0, 0), ends, np.prod(_SHOWN)).round().astype(int).tolist()
    planes = [taps.dense().sum(axis=0) for taps in on_common_lags(list(map(variation.at, places)))]
    side = max(*planes[0].shape, 9) * 3 // 2
    sheet = np.zeros(np.multiply(_SHOWN, side))
    for n, (plane, place) in enumerate(zip(planes, places, strict=True)):
        cell = np.multiply(divmod(n, _SHOWN[1]), side)
        top, left = cell + (side - np.array(plane.shape) + (1, 0)) // 2
        sheet[top : top + plane.shape[0], left : left + plane.shape[1]] = plane / plane.max()
        label = ", ".join(f"{terms.axes[axis]} {place[axis]}" for axis in axes)
        panel.text(cell[1], cell[0], label, color="white", fontsize=8, va="top", parse_math=False)
    panel.imshow(sheet, "magma", vmin=0)
    panel.set_axis_off()


def _widths(variation: Variation, terms: Terms, known: range, panel: "Axes") -> None:
    plane = variation.shape[1:]
    places = np.unique(np.linspace(known[0], known[-1], _ALONG).round().astype(int))
    kernels = [variation.at([at, *(n // 2 for n in plane)]) for at in places.tolist()]
    for axis, style in ((1, "-"), (2, "--")):
        widths = [view.width(taps, axis) for taps in kernels]
        panel.plot(places, widths, style, label=f"along {terms.axes[axis]}")
    panel.set_xlabel(str(terms.axes[0]), parse_math=False)
    panel.set(ylabel="width, samples", ylim=(0, None))
    panel.locator_params(axis="x", integer=True)
    for text in panel.legend(frameon=False, fontsize="small").get_texts():
        text.set_parse_math(False)


def _map(variation: Variation, terms: Terms, panel: "Axes") -> None:
    depth, rows, columns = variation.shape
    down, across = (np.linspace(0, n - 1, _ACROSS).astype(int).tolist() for n in (rows, columns))
    widths = [[view.width(variation.at([depth // 2, y, x]), 2) for x in across] for y in down]
    image = panel.imshow(widths, vmin=0, extent=(0, columns, rows, 0), interpolation="bilinear")
    panel.figure.colorbar(image, ax=panel, label="width, samples")
    panel.set_xlabel(str(terms.axes[2]), parse_math=False)
    panel.set_ylabel(str(terms.axes[1]), parse_math=False)
