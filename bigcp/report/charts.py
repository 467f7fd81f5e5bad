"""The drawings. Names from a file are never read as maths."""

from base64 import b64encode
from collections.abc import Callable, Mapping, Sequence
from io import BytesIO

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bigcp.labels.rulers import Ruler
from bigcp.numerics.psf.cp import Taps
from bigcp.numerics.psf.spread import FREQUENCIES, Spread
from bigcp.report.bands import Bands
from bigcp.report.excerpt import RESIDUAL_REACH, Excerpt, limits_of

_LOG_FROM = 10  # the ratio of the highest noise to the lowest
_STYLES = (":", ".-", "--")  # by axis, so that equal profiles both show


def as_url(draw: Callable[[Axes], None]) -> str:
    """One small chart as a data URL."""
    figure = Figure(figsize=(4.2, 2.8), layout="constrained")
    panel = figure.subplots()
    panel.spines[["top", "right"]].set_visible(False)
    draw(panel)
    file = BytesIO()
    figure.savefig(file, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + b64encode(file.getvalue()).decode()


def profiles(taps: Taps, dims: Mapping[int, str], panel: Axes) -> None:
    for axis, dim in dims.items():
        profile = taps.profile(axis)
        panel.plot(taps.lags(axis), profile / profile.max(), _STYLES[axis], label=f"along {dim}")
    panel.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    panel.set(xlabel="lag", ylabel="share of the peak")
    panel.locator_params(axis="x", integer=True)
    _legend(panel)


def streaks(frame: np.ndarray, step: int, found: np.ndarray, panel: Axes) -> None:
    """Streaks (x, y, dx, dy) over a frame, of which every ``step``-th pixel is given."""
    low, high = limits_of(frame)
    extent = (0, step * frame.shape[1], step * len(frame), 0)
    panel.imshow(frame, cmap="gray", vmin=low, vmax=high, extent=extent, interpolation="none")
    middles, halves = found[:, :2], found[:, 2:] / 2
    x, y = np.transpose([middles - halves, middles + halves], (2, 0, 1))
    panel.plot(x, y, color="C1", linewidth=1.2, scalex=False, scaley=False)
    panel.set_axis_off()


def power(spectra: Mapping[str, Mapping[str, Sequence[float]]], panel: Axes) -> None:
    for n, (dim, curves) in enumerate(spectra.items()):
        frequency, colour = curves["frequency"], f"C{n}"
        panel.plot(frequency, curves["observed"], ".", color=colour, label=f"along {dim}")
        panel.plot(frequency, curves["model"], color=colour, linewidth=1)
    if any(np.any(np.asarray(curves["observed"], float) > 0) for curves in spectra.values()):
        panel.set_yscale("log")
    panel.set(xlabel="cycles per sample", ylabel="power")
    _legend(panel)


def mtf(before: Spread, after: Spread, ruler: Ruler, panel: Axes) -> None:
    frequencies = FREQUENCIES / ruler.step
    for spread, label, colour in ((before, "before", "0.45"), (after, "after", "C0")):
        if not np.isnan(spread.mtf).all():
            width = "" if np.isnan(spread.fwhm) else f", FWHM {ruler.text(spread.fwhm)}"
            panel.plot(frequencies, spread.mtf, color=colour, label=label + width)
    panel.set(ylabel="contrast", xlim=(0, frequencies[-1]), ylim=(0, None))
    panel.locator_params(axis="x", nbins=4)  # in metres, the labels are long
    unit = {"samples": "sample", "degrees": "degree"}.get(ruler.symbol, ruler.symbol)
    panel.set_xlabel(f"cycles per {unit}, up to Nyquist", parse_math=False)
    _legend(panel)


def rounds(residuals: Sequence[float], noise: float, panel: Axes) -> None:
    panel.plot(range(1, len(residuals) + 1), residuals, ".-", label="residual")
    panel.axhline(noise, color="0.4", linestyle="--", label="noise")
    panel.set(xlabel="round", ylabel="rms")
    panel.locator_params(axis="x", integer=True)
    _legend(panel)


def noise_by_band(sensor: xr.Dataset, bands: Bands, panel: Axes) -> None:
    """Bad bands are gaps."""
    good = ~sensor["bad_band"].values
    for name, style in (("noise", "-"), ("stripes", ".")):
        values = sensor[name].values
        if values.any():
            _along(bands, np.where(good & (values > 0), values, np.nan), name, panel, style)
    noise = sensor["noise"].values[good]
    if noise.max() > _LOG_FROM * noise.min() > 0:
        panel.set_yscale("log")
    panel.set_ylabel("rms")
    _legend(panel)


def pixel_spectrum(before: np.ndarray, after: np.ndarray, bands: Bands, panel: Axes) -> None:
    _along(bands, before, "observed", panel)
    _along(bands, after, "restored", panel)
    panel.set_ylabel("value")
    _legend(panel)


def pixel_change(change: np.ndarray, noise: np.ndarray, bands: Bands, panel: Axes) -> None:
    order = np.argsort(bands.places)
    level = noise[order]
    panel.fill_between(bands.places[order], -level, level, color="0.85", label="± noise")
    _along(bands, change, "restored − observed", panel)
    panel.set_ylabel("change")
    _legend(panel)


def _along(bands: Bands, values: np.ndarray, label: str, panel: Axes, style: str = "-") -> None:
    order = np.argsort(bands.places)  # two spectrometers may overlap
    panel.plot(bands.places[order], values[order], style, linewidth=1, markersize=3, label=label)
    panel.set_xlabel(bands.label, parse_math=False)


def _legend(panel: Axes) -> None:
    for text in panel.legend(frameon=False, fontsize="small").get_texts():
        text.set_parse_math(False)


def before_and_after(excerpts: Mapping[str, Excerpt], figure: Figure) -> Figure:
    """The middle plane of each excerpt, a row each, beside its name."""
    _, rows, columns = next(iter(excerpts.values())).observed.shape
    figure.set_size_inches(11, len(excerpts) * (0.6 + 3 * np.clip(rows / columns, 0.3, 1.5)))
    for (label, excerpt), panels in zip(
        excerpts.items(), figure.subplots(len(excerpts), 3, squeeze=False), strict=True
    ):
        panels[0].set_ylabel(label, parse_math=False)
        reach = RESIDUAL_REACH * excerpt.residual_rms or 1
        middle = len(excerpt.observed) // 2
        _, ys, xs = excerpt.indices
        down = np.sign(ys[-1] - ys[0]) / 2 or 0.5
        extent = (xs[0] - 0.5, xs[-1] + 0.5, ys[-1] + down, ys[0] - down)
        for panel, name in zip(panels, ("observed", "restored", "residual"), strict=True):
            values = getattr(excerpt, name)
            low, high = (-reach, reach) if name == "residual" else excerpt.limits(middle)
            colours = "RdBu_r" if name == "residual" else "gray"
            image = panel.imshow(values[middle], colours, vmin=low, vmax=high, extent=extent)
            panel.set_title(name)
            if name != "observed":
                figure.colorbar(image, ax=panel, shrink=0.8)
    return figure
