import json

import numpy as np
import pytest
import tensorly
import xarray as xr

from bigcp import CPKernel
from bigcp.errors import InputError
from bigcp.kernel import labelled
from bigcp.labels import Layout
from bigcp.numerics.operators.variation import Field
from bigcp.numerics.psf.cp import Taps

VERSION_1 = """{"format": "bigcp kernel", "format_version": 1, "dims": ["y", "x", "time"],
"axes": ["time", "y", "x"], "channel": null, "spacing": [null, 1.3e-07, 1.3e-07], "error": 0.0,
"kernels": [{"factors": [[[0.75], [0.25]], [[1.0]], [[0.2], [0.5], [0.3]]],
"first": [0, 0, -1]}]}"""
TRAIL = Taps.separable([[0.75, 0.25], [1], [0.2, 0.5, 0.3]], (0, 0, -1))


def layout(**sizes):
    return Layout.of(xr.DataArray(np.zeros(tuple(sizes.values())), dims=tuple(sizes)))


def test_the_dense_kernel_has_the_volumes_dimensions_and_lags():
    kernel = labelled([TRAIL], layout(x=9, member=2, time=5, y=9))
    dense = kernel.to_xarray()
    assert dense.dims == ("x", "member", "time", "y")
    assert dense.sel(time=1, x=-1, y=0, member=0) == pytest.approx(0.05)
    assert kernel.dims == ("x", "time", "y")
    np.testing.assert_allclose(tensorly.cp_to_tensor(kernel.to_tensorly()), dense.sel(member=0))


def test_channels_share_their_lags():
    kernel = labelled([TRAIL, Taps.identity()], layout(time=5, y=9, x=9, c=2))
    dense = kernel.to_xarray()
    np.testing.assert_allclose(dense.sum(("time", "y", "x")), 1)
    assert dense.sel(c=1, time=0, y=0, x=0) == 1
    assert [f.shape for f in kernel.factors] == [(2, 2, 1), (2, 1, 1), (2, 3, 1)]
    np.testing.assert_allclose(tensorly.cp_to_tensor(kernel.to_tensorly()[0]), dense.sel(c=0))


def test_an_image_kernel_keeps_the_weight_of_its_missing_axis():
    kernel = labelled([Taps.separable([[0.25], [1, 2, 1], [1]])], layout(y=9, x=9))
    np.testing.assert_allclose(np.outer(*kernel.factors), [[0.25], [0.5], [0.25]])
    np.testing.assert_allclose(kernel.to_xarray(), [[0.25], [0.5], [0.25]])


def test_repr_and_plot_show_each_axis():
    kernel = labelled([TRAIL], layout(time=5, y=9, x=9))
    assert "time: width 0.43, lags 0 to 1" in repr(kernel)
    assert "y: no blur" in repr(kernel)
    np.testing.assert_allclose(kernel.plot().axes[0].lines[0].get_xydata(), [[0, 0.75], [1, 0.25]])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_version_1_opens_for_ever(tmp_path, encoding):
    (tmp_path / "k.json").write_text(VERSION_1, encoding)
    dense = CPKernel.load(tmp_path / "k.json").to_xarray()
    assert dense.dims == ("y", "x", "time")
    assert dense.sel(time=1, y=0, x=1) == pytest.approx(0.075)


def test_lags_may_be_spelled_with_a_point(tmp_path):
    (tmp_path / "k.json").write_text(VERSION_1.replace("[0, 0, -1]", "[0.0, 0.0, -1.0]"))
    assert CPKernel.load(tmp_path / "k.json").lags["x"].tolist() == [-1, 0, 1]


def test_so_may_those_of_a_kernel_that_varies(tmp_path):
    knots, weights = (np.array([0, 4.0]), np.zeros(1), np.zeros(1)), np.eye(2).reshape(2, 1, 1, 2)
    field = Field((Taps.identity(), TRAIL), knots, weights, (5, 9, 9))
    labelled([TRAIL], layout(z=5, y=9, x=9), [field]).save(path := tmp_path / "k.json")
    path.write_text(json.dumps(json.loads(path.read_text(), parse_int=float)))
    halfway = CPKernel.load(path).at(z=2).to_xarray()
    assert halfway.sel(z=1, y=0, x=-1) == pytest.approx(0.025)


def test_a_saved_kernel_comes_back_exactly(tmp_path):
    kernel = labelled([TRAIL, Taps.identity()], layout(c=2, time=5, y=9, x=9))
    kernel.save(tmp_path / "k.json")
    xr.testing.assert_identical(CPKernel.load(tmp_path / "k.json").to_xarray(), kernel.to_xarray())


def changed(**changes):
    return json.dumps(json.loads(VERSION_1) | changes)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (changed(format_version=3), "upgrade bigcp"),
        (changed(kernels=[]), "damaged"),
        (changed(axes=["time", "y", "q"]), "damaged"),
        (changed(axes=[None, "y", "x"]), "needs a name"),
        (VERSION_1.replace("0.75", "NaN"), "finite"),
        (VERSION_1.replace("[0, 0, -1]", "[3, 0, -1]"), "include 0"),
        (VERSION_1.replace('"first"', '"last"'), "no 'first'"),
        (VERSION_1[:-20], "JSON"),
        ("[1, 2]", "not a bigcp kernel"),
    ],
)
def test_a_bad_file_is_named(tmp_path, text, words):
    (tmp_path / "k.json").write_text(text)
    with pytest.raises(InputError, match=rf"k\.json.*{words}"):
        CPKernel.load(tmp_path / "k.json")


@pytest.mark.parametrize(
    "call",
    [
        lambda: CPKernel([[1, 1]], dims=("y", "x")),
        lambda: CPKernel([[1], [1]], dims=("y", "y")),
        lambda: CPKernel([[0, 0, 0]]),
        lambda: CPKernel.from_dense(np.ones((3, 3)), rank=0),
        lambda: CPKernel.from_dense(np.ones((3, 3)), tolerance=2),
        lambda: CPKernel.from_dense(np.ones((3, 3, 3, 3))),
        lambda: CPKernel.from_dense(np.zeros((3, 3))),
        lambda: CPKernel.from_dense("psf.tif"),
        lambda: CPKernel.load("absent.json"),
    ],
)
def test_what_is_no_kernel_is_refused(call):
    with pytest.raises(InputError):
        call()
