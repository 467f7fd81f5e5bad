import re
import shlex

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy import signal

from bigcp.cli.arguments import parser
from bigcp.errors import InputError
from bigcp.labels import Layout
from bigcp.methods import notes
from bigcp.methods.estimate import Estimate
from bigcp.methods.model import Model
from bigcp.methods.selection import account
from bigcp.methods.sensor.model import Sensor
from bigcp.numerics.operators.variation import Field
from bigcp.numerics.parts import Basis
from bigcp.numerics.psf.cp import Taps, mixture
from bigcp.report import command, excerpt, verdict, views
from bigcp.result import Result, findings_of

WIDE = Taps.separable([[1.0], [0.2] * 5, [0.2] * 5])
FIELD = Field.along_first([Taps.identity(), WIDE], [0, 11], (12, 40, 48))
STRIPED = {"noise": [0.01], "stripes": [0.1], "mended": True}


def unchanged(volume):
    layout = Layout.of(volume)
    return Result(volume, volume, layout, [Estimate(Taps.identity(), 0, 0)] * layout.channels, {})


def excerpt_of(result, voxels):
    box = excerpt.choose_box(result._observed, result._layout, voxels)
    kernels = [result._estimates[0].taps]
    return excerpt.cut(result._observed, result.restored, result._layout, box, kernels)[0]


def test_a_huge_volume_is_sampled_into_a_small_page(tmp_path):
    read = set()

    def block(block_id):
        read.add(block_id)
        return np.random.default_rng(block_id).random((64, 128, 128), np.float32)

    chunks = ((64,) * 16, (128,) * 32, (128,) * 32)
    huge = da.map_blocks(block, chunks=chunks, meta=np.empty((0, 0, 0), np.float32))
    unchanged(xr.DataArray(huge, dims=("z", "y", "x"))).report(tmp_path / "r.html")
    assert (tmp_path / "r.html").stat().st_size < 15e6
    assert "This is a sample: z 485 to 538" in (tmp_path / "r.html").read_text()
    assert len(read) < huge.npartitions / 200


def test_the_residual_of_the_truth_is_the_noise(made_up):
    part = excerpt_of(made_up(), voxels=1000)
    assert part.observed.size <= 1000
    assert part.residual_rms == pytest.approx(0.01, rel=0.1)


def test_a_cube_keeps_its_spectrum_and_a_video_its_width():
    def sides(dim):
        volume = xr.DataArray(da.zeros((300, 2000, 2000)), dims=(dim, "y", "x"))
        box = excerpt.choose_box(volume, Layout.of(volume), 3_000_000)
        return [span.stop - span.start for span in box]

    assert sides("band") == [300, 100, 100]
    assert sides("time") == [17, 408, 408]


def test_under_a_widefield_psf_the_residual_of_the_truth_is_the_noise_too():
    rng, haze = np.random.default_rng(0), np.exp(-np.abs(np.arange(-12, 13)) / 8)
    core = Taps.separable([[1.0], [0.25, 0.5, 0.25], [0.25, 0.5, 0.25]])
    psf = mixture([core, Taps.separable([haze] * 3).normalised()], [0.2, 0.8])
    specimen = 100 * (rng.random((32, 64, 64)) < 0.02)
    observed = signal.fftconvolve(specimen, psf.dense(), "valid") + rng.normal(0, 0.1, (8, 40, 40))
    volumes = (xr.DataArray(v, dims=("z", "y", "x")) for v in (observed, 0.7 * psf.crop(specimen)))
    observed, restored = volumes
    part = excerpt_of(
        Result(observed, restored, Layout.of(observed), [Estimate(psf, 0.1, 0)], {}), 1e6
    )
    assert not part.is_enclosed
    assert np.median(np.abs(part.residual)) / 0.6745 == pytest.approx(0.1, rel=0.2)


VARYING = Model.usual(FIELD, Sensor(sigma=0.01), Basis())


@pytest.mark.parametrize(
    ("learnt", "settings", "words"),
    [
        ({}, {}, "along time), and the result fits the recording to within its noise."),
        ({}, {"method": "known kernel"}, "A known blur was removed (FWHM 2 samples along y"),
        ({"noise": 0.002}, {}, "times the noise, so look closely"),
        ({"notes": notes.on_fit(0.1, 0.01)}, {}, "but the kernel does not explain"),
        ({"notes": account._too_short(1, WIDE, 5)}, {}, "but it may be wider"),
        ({"taps": Taps.identity()}, {}, "No blur was found, so the volume was only denoised."),
        ({"taps": Taps.identity(), "sensor": STRIPED}, {}, "and its stripes were mended."),
        (
            {"model": VARYING},
            {},
            "A blur that changes along time",
        ),
    ],
)
def test_the_verdict_says_what_was_done_and_what_is_doubted(made_up, learnt, settings, words):
    result = made_up(learnt=learnt, **settings)
    sentence = verdict.sentence(findings_of(result), [excerpt_of(result, 1e6)])
    assert words in sentence
    assert ". " not in sentence


def test_three_stains_are_no_colours(made_up):
    result = made_up(channels=3)
    assert views.colours(findings_of(result)) is None
    picture = result.restored.transpose(..., "channel")
    assert views.colours(findings_of(unchanged(picture))) == [0, 1, 2]
    stained = picture.assign_coords(channel=["DAPI", "GFP", "red"])
    assert views.colours(findings_of(unchanged(stained))) is None


def test_only_the_rounds_of_the_papers_method_are_charted(made_up, tmp_path):
    def charts(stage):
        history = [{"stage": stage, "residual": r, "alpha": 0.1} for r in (0.04, 0.02, 0.011)]
        made_up(learnt={"taps": Taps.identity(), "history": history}).report(tmp_path / "r.html")
        return re.findall(
            '<img src="[^"]+" alt="(?!The MTF)([^"]+)', (tmp_path / "r.html").read_text()
        )

    assert charts("weight") == []
    assert charts("alternating") == ["The residual by round"]


def test_an_empty_middle_is_passed_over():
    values = np.full((400, 400), np.nan)
    values[:100, -100:] = np.random.default_rng(0).random((100, 100))
    part = excerpt_of(unchanged(xr.DataArray(values, dims=("y", "x"))), voxels=64 * 64)
    assert np.isfinite(part.observed).mean() > 0.9


def test_a_map_has_north_up_and_slices_keep_their_index():
    coords = {"time": [2, 1, 0], "lat": [10, 20], "lon": [0, 1]}
    volume = xr.DataArray(np.arange(12.0).reshape(3, 2, 2), coords)
    part = excerpt_of(unchanged(volume), voxels=100)
    assert part.indices[1] == [1, 0]
    np.testing.assert_array_equal(part.observed, volume.values[np.ix_(*part.indices)])


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("value", [0, 1e30, np.nan])
@pytest.mark.parametrize("sizes", [{"y": 5, "x": 6}, {"band": 4, "y": 5, "x": 6}])
def test_a_volume_with_nothing_in_it_gets_a_page(tmp_path, sizes, value):
    unchanged(xr.DataArray(np.full([*sizes.values()], value), dims=[*sizes])).report(
        tmp_path / "r.html"
    )
    assert "the border is 0," in (tmp_path / "r.html").read_text()


def test_only_an_earlier_report_is_replaced(tmp_path):
    result = unchanged(xr.DataArray(np.eye(4)))
    result.report(tmp_path / "r.html")
    result.report(tmp_path / "r.html")
    (tmp_path / "mine.html").write_text("<p>mine")
    with pytest.raises(InputError, match="not a bigcp report"):
        result.report(tmp_path / "mine.html")
    assert (tmp_path / "mine.html").read_text() == "<p>mine"


def test_the_repeat_command_parses_back_to_the_settings():
    settings = {
        "input": "/a b/$(in)'s.nc",
        "output": "/out.zarr",
        "variable": "-t",
        "support": {"time": 3, "x": 9},
        "method": "alternating",
        "causal_len": 0,
        "noise": 1e-7,
        "dtype": "same",
    }
    parsed = parser().parse_args(shlex.split(command.repeat(settings, {}))[1:])
    assert {name: getattr(parsed, name) for name in settings} == settings


def test_what_the_command_cannot_say_is_repeated_in_python():
    knobs = {"image_steps": 1, "symmetric": True}
    settings = {"input": "/in", "output": "/out", "method": "alternating", "alternating": knobs}
    assert command.repeat(settings, {"image_steps": 1, "symmetric": False}) == (
        "bigcp.deconvolve(volume, method=bigcp.Alternating(symmetric=True), out='/out')"
    )


def test_reprs_name_the_findings_and_escape_them(made_up):
    result = made_up(dims=("<t>", "y", "x"), notes=["No blur along {0}."])
    assert "No blur along <t>." in repr(result)
    assert "x: FWHM 2 samples before" in repr(result)
    assert "along &lt;t&gt;." in result._repr_html_()


def test_channels_have_a_noise_and_a_row_each(made_up):
    result = made_up(channels=2, notes=["Shared."])
    assert result.noise.dims == ("channel",)
    assert result.notes == ["Shared."]
    assert [record["channel"] for record in result.history] == [0, 0, 0, 1, 1, 1]
    shown = [panel.images[0] for panel in result.plot().axes if panel.get_title() == "restored"]
    np.testing.assert_array_equal(shown[1].get_array(), result.restored[1, 6])
