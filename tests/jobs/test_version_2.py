"""A kernel and a result as version 2 stored them. Never edit the samples."""

import json

import numpy as np
import pytest
import xarray as xr

import bigcp
from bigcp.jobs.stored import load_result
from bigcp.methods.estimate import Estimate

VOLUME = xr.DataArray(np.ones((2, 4, 4), "f4"), dims=("time", "y", "x"), name="v")
POINT = """{"factors": [[[1.0]], [[1.0]], [[1.0]]], "first": [0, 0, 0]}"""
SOFT = """{"factors": [[[1.0]], [[1.0]], [[0.25], [0.5], [0.25]]], "first": [0, 0, -1]}"""
HEAD = f""""format": "bigcp kernel", "dims": ["time", "y", "x"], "axes": ["time", "y", "x"],
"channel": null, "spacing": [null, null, null], "error": 0.0, "kernels": [{SOFT}]"""
FIELD = f"""{{"field": {{"shape": [2, 4, 4], "kernels": [{POINT}, {SOFT}],
"knots": [[0.0, 1.0], [0.0], [0.0]], "weights": {{"at": [0, 3], "values": [1.0, 1.0]}}}}}}"""
ABOUT = """"frames": {"shape": [2, 4, 4], "reach": 1, "most_terms": null, "backwards": false}"""
FRAMES = f"""{{{ABOUT},
"table": {{"side": 3, "at": [4, 12, 13, 14], "values": [1.0, 0.25, 0.5, 0.25]}}}}"""
SENSOR = """{"offset": 0.0, "scale": 2.0, "sigma": 0.01, "levels": null, "bad_bands": [],
"marks": {"blank": [], "stuck": [9.0], "ceiling": null, "seen": [0.0, 9.0]},
"lines": [{"axis": 1, "picture": [1, 4], "dead": []}], "spikes": {"passing": 9.0, "lasting": null},
"stripes": [], "drifts": [], "photons": null, "rice": null, "grain": null, "lossy": false,
"first_field": null, "keep_defects": false}"""
TABLE = np.float32([[0, 0, 0, 0, 1, 0, 0, 0, 0], [0, 0, 0, 0.25, 0.5, 0.25, 0, 0, 0]])


def array(shape, more):
    return f"""{{"zarr_format": 3, "node_type": "array", "shape": {shape}, "data_type": "float32",
"chunk_grid": {{"name": "regular", "configuration": {{"chunk_shape": {shape}}}}},
"chunk_key_encoding": {{"name": "default"}}, "fill_value": "NaN", {more},
"codecs": [{{"name": "bytes", "configuration": {{"endian": "little"}}}}]}}"""


def estimate(varying):
    return f"""{{"taps": {SOFT}, "noise": 0.02, "alpha": 0.005, "notes": [], "history": [],
"spectrum": [], "recipe": {{"sensor": {SENSOR}, "alpha": 0.0025}}, "shape": "a name",
"sensor": {{"noise": [0.02], "kind": "codec", "blank": 0.25}}, "varying": {varying}}}"""


def result(varying):
    return {
        "out.zarr/zarr.json": f"""{{"zarr_format": 3, "node_type": "group", "attributes":
{{"bigcp": {{"format_version": 2, "job": "73c7", "complete": true, "variable": "v", "reading": 2,
"settings": {{"method": "auto", "rank": null, "varies": null, "dims": ["time", "y", "x"]}},
"descending": false, "notes": [], "kernel": {{"format_version": 1, {HEAD}}},
"estimates": [{estimate(varying)}]}}}}}}""",
        "out.zarr/v/zarr.json": array([2, 4, 4], '"dimension_names": ["time", "y", "x"]'),
        "out.zarr/v/c/0/0/0": VOLUME.values.tobytes(),
        "out.zarr.bigcp-kernels/73c7-0.zarr/zarr.json": array(
            [2, 3, 3], '"attributes": {"format": "bigcp kernels", "format_version": 1}'
        ),
        "out.zarr.bigcp-kernels/73c7-0.zarr/c/0/0/0": TABLE.astype("<f4").tobytes(),
    }


def taps_by_frame(kernel):
    return [kernel.at(time=n).to_xarray().values.ravel().round(6).tolist() for n in (0, 1)]


@pytest.mark.parametrize("varying", [FIELD, FRAMES], ids=["field", "frames"])
def test_a_kernel_opens(tmp_path, varying):
    (tmp_path / "k.json").write_text(f'{{"format_version": 2, {HEAD}, "varying": [{varying}]}}')
    assert taps_by_frame(bigcp.CPKernel.load(tmp_path / "k.json")) == [[1], [0.25, 0.5, 0.25]]


@pytest.mark.parametrize(
    "varying", [FIELD, f'{{"search": null, {ABOUT}}}'], ids=["field", "frames"]
)
def test_a_result_opens(tmp_path, varying):
    for name, content in result(varying).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    opened = load_result(tmp_path / "out.zarr", observed=VOLUME)
    xr.testing.assert_equal(opened.restored, VOLUME)
    assert taps_by_frame(opened.kernel) == [[1], [0.25, 0.5, 0.25]]
    assert (opened.sensor.kind, float(opened.sensor.blank)) == ("codec", 0.25)
    assert "a name" in str(opened)


def test_the_estimate_of_an_unfinished_job_still_restores():
    block = VOLUME.values.copy()
    block[:, 0], block[1, 2, 2] = 5, 9  # a bar, and a stuck voxel
    job = Estimate.from_dict(json.loads(estimate(FIELD))).job()
    restored = job.function(block, corner=(0, 0, 0))
    assert (restored[:, 0] == 5).all()
    np.testing.assert_allclose(restored[:, 1:], 1, atol=0.01)
