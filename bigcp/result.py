"""What a deconvolution returns."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict
from functools import cached_property
from typing import TYPE_CHECKING, Any

import xarray as xr

from bigcp import progress
from bigcp.chunked import blas
from bigcp.chunked.preflight import version
from bigcp.chunked.source import Source
from bigcp.errors import InputError, RunError
from bigcp.io.dataset.stack import unstacked, variables_of
from bigcp.kernel import CPKernel, labelled, terms_of, view
from bigcp.labels import Layout
from bigcp.location import Location, PathLike, StorageOptions
from bigcp.methods import channels, mended, resolution, widths
from bigcp.methods.alternating.knobs import Alternating
from bigcp.methods.estimate import Estimate
from bigcp.methods.light import Light
from bigcp.methods.paragraph import Paragraph
from bigcp.methods.resolution import Resolution
from bigcp.methods.sensor.dataset import as_dataset
from bigcp.report import command, excerpt
from bigcp.report.bands import Bands
from bigcp.report.findings import Channel, Findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLOTTED_VOXELS, _GLANCED_VOXELS = 5_000_000, 1_000_000
_UNREADABLE = (OSError, InputError, RunError)
_PLOTTED_CHANNELS = 4


class Result:
    """The restored volume, and what was learnt on the way.

    Attributes
    ----------
    restored
        The volume with the input's name, dimensions, coordinates and attributes. It may be lazy.
        Where the input has several variables, it is a Dataset.
    """

    def __init__(
        self,
        observed: xr.DataArray,
        restored: xr.DataArray,
        layout: Layout,
        estimates: Sequence[Estimate],
        settings: dict[str, Any],
        notes: Sequence[str] = (),
        light: Sequence[Light] = (),
        sources: Sequence[Source] = (),
    ) -> None:
        self.restored = unstacked(restored)
        self._stack = restored
        self._observed = observed
        self._layout = layout
        self._estimates = tuple(estimates)
        self._settings = settings
        self._output_notes = list(notes)
        self._totals = list(light)  # none if the volume has not been restored yet
        self._read = list(sources)  # the job's own, whose chunks may still be decoded

    def _each(self, measure: Callable[[Source, Estimate], Any]) -> list[Any]:
        """For each channel. Colours that share an estimate are measured once, together."""
        layout, first = self._layout, self._estimates[0]
        if first.is_shared:
            colours = channels.all_channels(Source(layout.stacked(self._observed)))
            return [measure(colours, first)] * layout.channels
        sources = self._read or map(Source, layout.split(self._observed))
        return list(map(measure, sources, self._estimates))

    @property
    def _volume(self) -> xr.DataArray:
        """``restored``, with a Dataset's variables along one axis."""
        return self.restored if isinstance(self.restored, xr.DataArray) else self._stack

    @property
    def _variables(self) -> list[str]:
        """Their names, where the channels are a Dataset's variables."""
        variables = variables_of(self._observed)
        are_channels = variables and self._layout.channel == self._layout.order[0]
        return list(variables.volumes) if variables and are_channels else []

    @property
    def _channel_names(self) -> list[str]:
        layout = self._layout
        return self._variables or [f"{layout.channel} {n}" for n in range(layout.channels)]

    @property
    def kernel(self) -> CPKernel:
        """The blur that was found; of a video, all but its motion blur."""
        variations = [estimate.variation for estimate in self._estimates]
        taps, kept = zip(*((e.taps, e.kept) for e in self._estimates), strict=True)
        return labelled(taps, self._layout, variations, kept)

    @property
    def noise(self) -> float | xr.DataArray:
        """The noise's standard deviation in the data's units; with channels, one for each."""
        return self._per_channel("noise")

    @property
    def sensor(self) -> xr.Dataset:
        """The noise of each band, and what else the recording held besides the scene."""
        summaries = [estimate.summary() for estimate in self._estimates]
        return as_dataset(summaries, self._layout, self._volume)

    @property
    def mended(self) -> xr.DataArray | xr.Dataset:
        """A lazy mask, labelled like ``restored``, of the voxels that were filled in.

        They are the spikes, dead elements and saturated voxels. Computing it reads the input.
        """
        observed = self._observed
        mask = self._layout.join(self._each(mended.mask), like=observed).drop_attrs(deep=False)
        if variables := variables_of(observed):
            parts = variables.parted(mask).items()
            return xr.Dataset({name: part.drop_attrs(deep=False) for name, part in parts})
        return mask.rename("mended")

    @property
    def alpha(self) -> float | xr.DataArray:
        """The weight of the total variation in the data's units; with channels, one for each."""
        return self._per_channel("alpha")

    @property
    def resolution(self) -> xr.Dataset:
        """The FWHM ``before`` and ``after`` along each "axis", in its ``units``; and both MTFs.

        "After" is measured on first use, by restoring a block with and without a faint probe.
        """
        return widths.as_dataset(self._resolutions, self._layout, self._observed)

    @property
    def methods(self) -> str:
        """A paragraph for a paper: the algorithm, its settings, the version and the citation."""
        paragraph = Paragraph(self._estimates, self._settings, self._layout, self._observed)
        release = self._settings.get("version") or version()
        return paragraph.text(release, self._resolutions, self._totals)

    @cached_property
    def _resolutions(self) -> list[Resolution]:
        with progress.stage("Measuring the resolution"), blas.serial():
            return self._each(resolution.measure)

    @cached_property
    def _light(self) -> list[Light | None]:
        """Before a volume is restored, a block stands for it if the total can change at all."""
        if self._totals:
            return list(self._totals)
        with blas.serial():
            return [
                resolution.sampled_light(Source(values), estimate, estimate.dark_level or 0.0)
                if estimate.is_light
                else None
                for values, estimate in zip(
                    self._layout.split(self._observed), self._estimates, strict=True
                )
            ]

    @property
    def history(self) -> list[dict[str, Any]]:
        """A record per round or trial, with its "stage", rms "residual" and "alpha"."""
        return [
            {**record, "channel": channel} if self._layout.channel else dict(record)
            for channel, estimate in enumerate(self._estimates)
            for record in estimate.history
        ]

    @property
    def notes(self) -> list[str]:
        """What the run noticed and a user should know, in plain sentences."""
        return self._notes(self._light)

    def _notes(self, totals: Sequence[Light | None]) -> list[str]:
        layout = self._layout
        found: dict[str, list[str]] = {}
        names = self._variables or range(layout.channels)
        for channel, estimate, light in zip(names, self._estimates, totals, strict=True):
            for note in [*estimate.notes, *(light.notes(estimate.is_light) if light else ())]:
                found.setdefault(layout.sentence(note), []).append(str(channel))
        kind = "Variable" if self._variables else "Channel"
        learnt = [
            note if len(some) >= layout.channels else f"{kind} {', '.join(some)}: {note}"
            for note, some in found.items()
        ]
        return [*layout.notes, *learnt, *self._output_notes]

    def report(self, path: PathLike, *, storage_options: StorageOptions = None) -> None:
        """Write one self-contained HTML page. Of a large volume it reads only a sample.

        An earlier report at ``path`` is replaced; any other file is left alone.
        """
        # Matplotlib is slow to import, and most runs draw nothing.
        from bigcp.report import file, page

        place = Location.of(path, storage_options)
        file.check(place, overwrite=True)
        file.write(place, page.render(findings_of(self)))

    def plot(self) -> "Figure":
        """Draw a middle plane before and after, and its residual; with channels, a row each."""
        import matplotlib.pyplot as plt

        from bigcp.report import charts

        return charts.before_and_after(
            self._parts(_PLOTTED_VOXELS), plt.figure(layout="constrained")
        )

    def _parts(self, voxels: int) -> dict[str, excerpt.Excerpt]:
        """By the name of each one's channel and middle plane."""
        kernels = [e.variation or e.taps for e in self._estimates[:_PLOTTED_CHANNELS]]
        box = excerpt.choose_box(self._observed, self._layout, voxels)
        layout = self._layout
        parts = excerpt.cut(self._observed, self._volume, layout, box, kernels)
        planes, plane = parts[0].indices[0], ""
        if layout.shape[-3] > 1:
            plane = Bands.of(self._observed, str(layout.axes[0])).name(planes[len(planes) // 2])
        names = self._channel_names if layout.channel else [""]
        return {", ".join(filter(None, [n, plane])): p for n, p in zip(names, parts, strict=False)}

    def __repr__(self) -> str:
        facts = self._summary()
        lines = (f"  {label:12}" + text.replace("\n", "\n" + " " * 14) for label, text in facts)
        return "\n".join([f"<bigcp.Result {self._sizes()}>", *lines])

    def _repr_html_(self) -> str:
        from bigcp.report import glance

        parts = {}
        with suppress(*_UNREADABLE):
            parts = self._parts(_GLANCED_VOXELS)
        return glance.html(self._sizes(), self._summary(), parts)

    def _summary(self) -> list[tuple[str, str]]:
        """A result can be printed even when its input is gone."""
        with suppress(*_UNREADABLE):
            return [*self._facts(), *(("note", note) for note in self.notes)]
        return [
            *self._learnt(),
            *(("note", note) for note in self._notes([None] * self._layout.channels)),
        ]

    def _sizes(self) -> str:
        return "(" + ", ".join(f"{dim}: {n}" for dim, n in self._volume.sizes.items()) + ")"

    def _facts(self) -> list[tuple[str, str]]:
        """What was learnt and measured, as labelled text."""
        each = [widths.lines(own, self._layout, self._observed) for own in self._resolutions]
        light = self._by_channel([own.words() if own else "" for own in self._light])
        return [
            *self._learnt(),
            ("resolution", self._by_channel(["\n".join(lines) for lines in each])),
            *([("light", light)] if light else []),
        ]

    def _learnt(self) -> list[tuple[str, str]]:
        findings = [", ".join(estimate.summary().findings()) for estimate in self._estimates]
        shapes = self._by_channel([estimate.shape for estimate in self._estimates]).splitlines()
        streaks = self._by_channel(
            [e.streaks.words() if e.streaks else "" for e in self._estimates]
        )
        kernel = [
            n
            for n in view.describe(terms_of(self.kernel), widths=False)
            if not streaks or n != "no blur"
        ]
        method = (self._settings.get("origin") or self._settings).get("method") or "auto"
        return [
            ("method", f"{method}, rank {self.kernel.rank}"),
            (
                "blur",
                "\n".join([*streaks.splitlines(), *shapes, *kernel]),
            ),
            ("noise", ", ".join(f"{estimate.noise:.3g}" for estimate in self._estimates)),
            ("sensor", self._by_channel(findings)),
            ("alpha", ", ".join(f"{estimate.alpha:.3g}" for estimate in self._estimates)),
        ]

    def _by_channel(self, texts: Sequence[str]) -> str:
        """Said once if it holds for all."""
        if len(set(texts)) == 1:
            return texts[0]
        named = zip(self._channel_names, texts, strict=True)
        return "\n".join(f"{name}, {line}" for name, text in named for line in text.splitlines())

    def _per_channel(self, name: str) -> float | xr.DataArray:
        values = [float(getattr(estimate, name)) for estimate in self._estimates]
        return self._layout.per_channel(values, name, like=self._volume)


def facts_of(result: Result) -> list[tuple[str, str]]:
    """What was learnt, as labelled text for the terminal."""
    return result._facts()


def learnt_of(result: Result) -> tuple[Sequence[Estimate], Layout, dict[str, Any]]:
    """Each channel's estimate, the layout that they are for, and the options as they were given."""
    return result._estimates, result._layout, result._settings


def light_of(result: Result) -> list[Light | None]:
    return result._light


def observed_of(result: Result) -> xr.DataArray:
    return result._observed


def findings_of(result: Result) -> Findings:
    """What its report is made from."""
    layout, settings, sensor = result._layout, result._settings, result.sensor
    source = settings.get("input")
    each = [
        Channel(
            taps=estimate.taps,
            variation=estimate.variation,
            shape=estimate.shape,
            sensor=sensor.isel({layout.channel: n}) if layout.channel else sensor,
            sensor_notes=estimate.summary().notes(),
            noise=estimate.noise,
            rounds=[r["residual"] for r in estimate.history if r["stage"] == "alternating"],
            spectrum=estimate.spectrum,
            streaks=estimate.streaks,
            before=result._resolutions[n].before,
            after=result._resolutions[n].after,
        )
        for n, estimate in enumerate(result._estimates)
    ]
    return Findings(
        observed=result._observed,
        restored=result._volume,
        layout=layout,
        channels=each,
        is_blind=(settings.get("origin") or settings).get("method") != "known kernel",
        title=Location.of(source).name if source else str(result._volume.name or "Volume"),
        facts=[("dimensions", "\n".join(layout.describe())), *result._facts()],
        notes=result.notes,
        methods=result.methods,
        command=command.repeat(settings, asdict(Alternating())),
    )
