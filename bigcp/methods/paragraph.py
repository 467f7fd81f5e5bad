"""What was done, as a paragraph for the methods section of a paper."""

from collections.abc import Callable, Mapping, Sequence
from math import isnan
from typing import Any

import xarray as xr

from bigcp.labels import Layout
from bigcp.labels.rulers import Ruler
from bigcp.methods.estimate import Estimate
from bigcp.methods.light import Light
from bigcp.methods.model import Model
from bigcp.methods.resolution import Resolution
from bigcp.numerics.operators.pca import Components
from bigcp.numerics.solvers.fista import FISTA
from bigcp.numerics.solvers.scaled_gradient import _ROUND, ScaledGradient
from bigcp.numerics.solvers.tiles import Standing

CITATION = (
    "F. Sanogo and S. Kindermann, Three-dimensional blind deconvolution by CP-parameterized "
    "kernels, preprint"
)
_COMPUTED, _GAUSSIAN = "The PSF was computed", "The blur was taken to be Gaussian, with"


class Paragraph:
    """``settings`` are the options as they were given."""

    def __init__(
        self,
        estimates: Sequence[Estimate],
        settings: Mapping[str, Any],
        layout: Layout,
        volume: xr.DataArray,
    ) -> None:
        self._estimates, self._settings, self._layout, self._volume = (
            estimates,
            settings,
            layout,
            volume,
        )
        self._first = settings.get("origin") or settings  # of the run that learnt them

    def text(self, version: str, resolutions: Sequence[Resolution], light: Sequence[Light]) -> str:
        sentences = [
            f"The data were deconvolved with bigcp {version}, which models the blur as a sum of "
            f"separable terms ({CITATION}).",
            self._blur(),
            *self._by_channel(list(map(self._algorithm, self._estimates))),
            self._levels(),
            self._sharing(),
            *self._by_channel(list(map(_mending, self._estimates))),
            *self._by_channel(list(map(self._resolution, resolutions))),
            *self._by_channel(list(map(_light, light))),
        ]
        return " ".join(filter(None, sentences))

    def _by_channel(self, sentences: list[str]) -> list[str]:
        if len(set(sentences)) <= 1:
            return sentences[:1]
        channels: dict[str, list[str]] = {}
        labels = self._volume[self._layout.channel].values
        for label, sentence in zip(labels, sentences, strict=True):
            channels.setdefault(sentence, []).append(str(label))
        return [
            f"In channel{'s' * (len(own) > 1)} {', '.join(own)}, {text[0].lower()}{text[1:]}"
            for text, own in channels.items()
            if text
        ]

    def _blur(self) -> str:
        first, estimates = self._first, self._estimates
        if computed := [n for e in estimates for n in e.notes if n.startswith(_COMPUTED)]:
            return computed[0].replace(
                "computed", "computed by the vectorial Richards-Wolf model", 1
            )
        if first.get("fwhm") is not None:
            return f"{_GAUSSIAN} a FWHM of {_stated(first['fwhm'], ' samples')}."
        if first.get("mtf") is not None:
            return f"{_GAUSSIAN} an MTF of {_stated(first['mtf'], '')} at the Nyquist frequency."
        kernels = [estimate.taps.trimmed() for estimate in estimates]
        changes = sorted(
            {str(self._layout.axes[a]) for e in estimates if e.variation for a in e.variation.axes}
        )
        is_given = first.get("method") == "known kernel"
        if not changes and max(max(taps.shape) for taps in kernels) == 1:
            return (
                "The kernel was a single point."
                if is_given
                else "No fixed blur was found in the data."
            )
        sizes = [
            (dim, max(k.shape[axis] for k in kernels))
            for axis, dim in enumerate(self._layout.axes)
            if dim
        ]
        dims, lengths = zip(*sizes, strict=True)
        return (
            f"The point spread function was {'given' if is_given else 'estimated from the data'}; "
            f"it had rank {max(taps.rank for taps in kernels)} on "
            f"{' x '.join(map(str, lengths))} samples ({', '.join(dims)})"
            + (f", and varied along {' and '.join(changes)}." if changes else ".")
        )

    def _algorithm(self, estimate: Estimate) -> str:
        if estimate.is_untouched:
            return "The values were left unchanged."
        if not (model := estimate.model):
            knobs = ", ".join(
                f"{k}={v}" for k, v in (self._settings.get("alternating") or {}).items()
            )
            return (
                "Image and kernel were found together by that paper's Algorithm 1, with a total "
                f"variation prior, in {len(estimate.history)} rounds{f' ({knobs})' * bool(knobs)}."
            )
        streaks = ""
        if motion := estimate.streaks:
            shutters = " or ".join(f"{share:g}" for share in motion.shutters)
            streaks = (
                f" Motion blur was removed along the optical flow, for a shutter of {shutters} "
                "of the frame period."
            )
        return f"The restoration {_solver(model)}{_basis(model)}.{streaks}"

    def _levels(self) -> str:
        first, times = self._first, self._settings.get("smoothing", 1.0)
        times *= first.get("smoothing", 1.0) if first is not self._settings else 1
        treated = [estimate for estimate in self._estimates if not estimate.is_untouched]

        def figures(name: str, value: Callable[[Estimate], float | None]) -> str:
            values = " / ".join(f"{n:.4g}" for n in map(value, treated) if n is not None)
            how = "estimated" if first.get(name) is None else "given"
            how += f", then multiplied by {times:g}" * (name == "alpha" and times != 1)
            return values and f"{values} ({how})"

        dark = figures("dark_level", lambda estimate: estimate.dark_level)
        return (
            f"In the data's units{' and by channel' * (len(treated) > 1)}, the standard deviation "
            f"of the noise was {figures('noise', lambda estimate: estimate.noise)}"
            f"{f', the dark level {dark},' * bool(dark)} and the regularisation weight "
            f"{figures('alpha', lambda estimate: estimate.alpha)}."
        )

    def _sharing(self) -> str:
        if self._settings.get("pooled"):
            return "These settings were learnt from a sample across all files, and applied to each."
        return "These settings were taken over from an earlier restoration." * bool(
            self._settings.get("like")
        )

    def _resolution(self, own: Resolution) -> str:
        changes = []
        for axis, before in own.before.items():
            dim, after = self._layout.axes[axis], own.after[axis]
            ruler = Ruler.along(self._volume, dim)
            if not isnan(after.fwhm) and after is not before:
                changes.append(
                    f"from {ruler.text(before.fwhm)} to {ruler.text(after.fwhm)} along {dim}"
                )
        return f"The FWHM of a faint probe added to the data went {', and '.join(changes)}." * bool(
            changes
        )


def _solver(model: Model) -> str:
    if isinstance(model.solver, ScaledGradient):
        return (
            "maximised the Poisson-Gaussian likelihood with a roughness penalty on the square root "
            f"of the intensity, in {_ROUND * model.solver.rounds} accelerated Richardson-Lucy "
            "iterations"
        )
    if isinstance(model.solver, FISTA):
        return _total_variation(model.solver)
    if isinstance(model.solver, Standing) and model.solver.pilot:
        return (
            f"{_total_variation(model.solver.pilot)}, and "
            "took that as the pilot of a Wiener filter in overlapping Fourier tiles"
        )
    return (
        "aligned neighbouring frames along the optical flow, and shrank their Fourier "
        "coefficients in overlapping tiles"
    )


def _total_variation(solver: FISTA) -> str:
    return (
        "minimised the squared error with a locally weighted total variation prior, in "
        f"{solver.iterations} iterations of FISTA"
    )


def _basis(model: Model) -> str:
    if isinstance(model.basis, Components):
        return f", on {model.basis.basis.shape[1]} principal components of the bands"
    return ", on luma and chroma" * bool(model.colour)


def _mending(estimate: Estimate) -> str:
    summary = estimate.summary()
    found = {
        "stripes": any(summary.stripes),
        "defective voxels": summary.defective or summary.dead_elements,
        "saturated voxels": summary.saturated,
    }
    names = " and ".join(name for name, is_there in found.items() if is_there)
    fate = "replaced from the restored scene" if summary.mended else "kept"
    return names and f"The {names} that were detected were left out of the fit, and {fate}."


def _light(light: Light) -> str:
    if light.is_sampled or not light.has_a_ratio:
        return ""
    above = " above the dark level" * bool(light.dark)
    clipped = f", after {light.clipped} voxels were clipped to the output's range" * bool(
        light.clipped
    )
    ratio = light.after / light.before
    return f"The total intensity{above} was {ratio:.3f} times the input's{clipped}."


def _stated(value: Any, unit: str) -> str:
    if isinstance(value, Mapping):
        return " and ".join(f"{_stated(own, unit)} along {dim}" for dim, own in value.items())
    if isinstance(value, list):
        return ", ".join(_stated(own, unit) for own in value) + " by band"
    return value if isinstance(value, str) else f"{value:g}{unit}"
