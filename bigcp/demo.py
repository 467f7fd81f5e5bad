"""Blind restorations to look at: two recordings as they are, and one that can be scored."""

from dataclasses import dataclass
from pathlib import Path
from textwrap import fill

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from skimage.data import clock
from tensorly.datasets import load_indian_pines

from bigcp import api, progress
from bigcp.errors import InputError
from bigcp.kernel import CPKernel
from bigcp.metrics import psnr, ssim
from bigcp.result import Result

BLUR_WIDTH = 1.3  # pixels, in y and x
NOISE = 0.002  # of the cube's range
CREDIT = (
    "AVIRIS Indian Pines: Baumgardner, Biehl and Landgrebe, Purdue University, 2015, "
    "doi:10.4231/R7RX991C, CC BY 3.0."
)
CLOCK_CREDIT = "The clock: Stefan van der Walt, public domain, from scikit-image."
_COLOURS = (1650, 830, 660)  # the wavelengths in nm that are drawn as red, green and blue
_DIAL = {"y": slice(60, 250), "x": slice(115, 305)}
_MARK = ".bigcp-demo"

Scores = dict[str, dict[str, float]]
Pictures = list[tuple[str, np.ndarray]]  # with their titles, and from 0 to 1


@dataclass(frozen=True)
class Demo:
    folder: Path

    @property
    def input(self) -> Path:
        return self.folder / "blurred.zarr"

    @property
    def output(self) -> Path:
        return self.folder / "restored.zarr"

    @property
    def picture(self) -> Path:
        return self.folder / "before-after.png"

    @property
    def report(self) -> Path:
        return self.folder / "report.html"

    @property
    def raw_report(self) -> Path:
        return self.folder / "as-recorded.html"

    def check(self) -> None:
        """The demo replaces its own files, and nobody else's."""
        files = (self.input, self.output, self.picture, self.report, self.raw_report)
        taken = [path for path in files if path.exists()]
        if self.folder.is_file() or (taken and not (self.folder / _MARK).exists()):
            path = taken[0] if taken else self.folder
            raise InputError(f"{path} exists and is not the demo's; pass another folder")

    def run(self) -> tuple[Result, Scores]:
        with progress.stage("Blurring the Indian Pines cube"):
            truth = indian_pines()
            self.folder.mkdir(parents=True, exist_ok=True)
            (self.folder / _MARK).touch()
            api.save_volume(degraded(truth).chunk(band=50, y=73, x=73), self.input, overwrite=True)
        blurred = api.open_volume(self.input)
        result = api.deconvolve(blurred, out=self.output, overwrite=True)
        result.report(self.report)
        cubes = {"blurred": blurred.compute(), "restored": result.restored.compute()}
        scores = {
            metric.__name__: {name: metric(cube, truth) for name, cube in cubes.items()}
            for metric in (psnr, ssim)
        }
        _draw(self._as_recorded(truth), _scored(truth, cubes, scores["psnr"])).savefig(
            self.picture, dpi=100
        )
        return result, scores

    def _as_recorded(self, cube: xr.DataArray) -> Pictures:
        with progress.stage("Restoring the cube as it was recorded"):
            mended = api.deconvolve(cube)
            mended.report(self.raw_report)
        with progress.stage("Restoring a photograph from a moving camera"):
            photo = xr.DataArray(clock(), dims=("y", "x"))
            steadied = api.deconvolve(photo).restored
        noisiest = np.argsort(-(mended.sensor["noise"] / cube.std(["y", "x"])).values)[:3]
        cubes = {"A cube's three noisiest bands": cube, "Restored blind": mended.restored}
        photos = {"A photograph from a moving camera": photo, "Restored blind": steadied}
        bands = sorted(noisiest.tolist(), reverse=True)
        return [
            *_stretched({title: _colours(some, bands) for title, some in cubes.items()}),
            *_stretched({title: some.isel(_DIAL).values for title, some in photos.items()}),
        ]


def indian_pines() -> xr.DataArray:
    """The 145 × 145 × 200 cube that TensorLy ships."""
    data = load_indian_pines()
    wavelengths = ("band", np.asarray(data.ticks[1], float), {"units": "nm"})
    values = np.asarray(data.tensor, np.float32)
    cube = xr.DataArray(values, {"band": wavelengths}, ("y", "x", "band"), "radiance")
    return cube.assign_attrs(source=CREDIT).transpose("band", "y", "x")


def degraded(truth: xr.DataArray) -> xr.DataArray:
    bell = np.exp(-0.5 * (np.arange(-5, 6) / BLUR_WIDTH) ** 2)
    blurred = api.blur(truth, CPKernel([bell / bell.sum()] * 2, dims=("y", "x")))
    noise = np.random.default_rng(0).normal(0, NOISE * np.ptp(truth.values), truth.shape)
    values = (blurred.values + noise).astype(np.float32)
    return truth.copy(data=values).assign_attrs(source=f"{CREDIT} Blur and noise added.")


def _scored(
    truth: xr.DataArray, cubes: dict[str, xr.DataArray], decibels: dict[str, float]
) -> Pictures:
    bands = [int(np.abs(truth["band"].values - colour).argmin()) for colour in _COLOURS]
    shown = {
        f"The cube, in other bands: {decibels['blurred']:.1f} dB": cubes["blurred"],
        f"Restored blind: {decibels['restored']:.1f} dB": cubes["restored"],
        "Original": truth,
    }
    return _stretched({title: _colours(cube, bands) for title, cube in shown.items()})


def _colours(cube: xr.DataArray, bands: list[int]) -> np.ndarray:
    return cube.isel(band=bands).transpose("y", "x", "band").values


def _stretched(pictures: dict[str, np.ndarray]) -> Pictures:
    """All on one scale, for each colour."""
    low, high = np.quantile(list(pictures.values()), [0.005, 0.995], axis=(0, 1, 2))
    return [(name, np.clip((one - low) / (high - low), 0, 1)) for name, one in pictures.items()]


def _draw(recorded: Pictures, scored: Pictures) -> Figure:
    figure = Figure(figsize=(11, 5.9), layout="constrained")
    rows = {"As recorded: nothing added": recorded, "Blur and noise added": scored}
    grid = figure.subplots(2, 4)
    for panels, (label, pictures) in zip(grid, rows.items(), strict=True):
        panels[0].set_ylabel(label, fontsize=11, weight="bold")
        for panel in panels:
            panel.set(xticks=[], yticks=[], frame_on=False)
        for panel, (title, picture) in zip(panels, pictures, strict=False):
            panel.imshow(picture, "gray", vmin=0, vmax=1, interpolation="nearest")
            panel.set_title(title, fontsize=10)
    credits = "\n\n".join(fill(credit, 38) for credit in (CREDIT, CLOCK_CREDIT))
    grid[1, 3].text(0.03, 0.5, credits, fontsize=8, color="0.35", va="center")
    return figure
