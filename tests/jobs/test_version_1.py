"""A result and an unfinished job as version 1 stored them. Never edit the samples."""

import numpy as np
import xarray as xr

import bigcp
from bigcp.jobs.stored import load_result

VOLUME = xr.DataArray(
    (np.arange(512).reshape(1, 32, 16) % 7).astype("f4"), dims=("z", "y", "x"), name="v"
)
KERNEL = xr.DataArray([0.25, 0.5, 0.25], {"x": [-1, 0, 1]}, "x")
SEVENS = b"\x00\x00\xe0\x40" * 256

ARRAY = """{"zarr_format": 3, "node_type": "array", "shape": [1, 32, 16], "data_type": "float32",
"chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [1, 16, 16]}},
"chunk_key_encoding": {"name": "default"}, "fill_value": "NaN", "dimension_names": ["z", "y", "x"],
"codecs": [{"name": "bytes", "configuration": {"endian": "little"}}]}"""
TAPS = """{"factors": [[[1.0]], [[1.0]], [[0.25], [0.5], [0.25]]], "first": [0, 0, -1]}"""
ESTIMATE = """{"taps": TAPS, "noise": 0.5, "alpha": 0.25, "notes": ["A note on {2}."],
"history": [{"stage": "weight", "residual": 1.6, "alpha": 0.25}], "spectrum": [],
"recipe": {"offset": 0.0, "scale": 6.0, "sigma": 0.0833, "alpha": 0.0417}}"""

RESULT = {
    "out.zarr/zarr.json": """{"zarr_format": 3, "node_type": "group", "attributes": {"bigcp": {
"format_version": 1, "job": "73c7", "complete": true, "variable": "v", "bigcp_version": "0.1.0",
"settings": {"method": "auto", "alternating": null, "support": null, "rank": 1, "causal_len": null,
"noise": 0.5, "alpha": 0.25, "kernel": null, "input": null, "variable": "v",
"dims": ["z", "y", "x"], "output": "out.zarr", "dtype": null},
"kernel": {"format": "bigcp kernel", "format_version": 1, "dims": ["z", "y", "x"],
"axes": ["z", "y", "x"], "channel": null, "spacing": [null, null, null], "error": 0.0,
"kernels": [TAPS]}, "estimates": [ESTIMATE]}}}""",
    "out.zarr/v/zarr.json": ARRAY,
    "out.zarr/v/c/0/0/0": SEVENS,
    "out.zarr/v/c/0/1/0": SEVENS,
}

UNFINISHED = {
    "out.zarr/zarr.json": """{"zarr_format": 3, "node_type": "group", "attributes": {"bigcp": {
"format_version": 1, "job": "73c7", "complete": false, "variable": "v"}}}""",
    "out.zarr/v/zarr.json": ARRAY,
    "out.zarr/v/c/0/1/0": SEVENS,
    "out.zarr.bigcp-work/done/0-0-16-0": "{}",
    "out.zarr.bigcp-work/estimate-0.json": '{"format_version": 1, "estimate": ESTIMATE}',
    "out.zarr.bigcp-work/job.json": """{"format_version": 1, "id": "73c7", "settings": {
"method": "known kernel", "support": null, "rank": 1, "causal_len": null, "noise": 0.5,
"alpha": 0.25, "roles": ["space", "space", "space"], "kernel": "ab6f0cdafe72230a152e88353348d50d",
"dtype": null}, "input": {"dimensions": ["z", "y", "x"], "shape": [1, 32, 16], "type": "float32",
"coordinates": "e3b0c44298fc1c149afbf4c8996fb924", "files": null,
"values": "a3fcdd8b70ea6a606a3bd5f6eeab6bfb"}}""",
    "out.zarr.bigcp-work/plan.json": """{"format_version": 1, "plan": {"shape": [1, 32, 16],
"block": [1, 16, 16], "halo": [12, 12, 17], "chunks": [1, 16, 16], "overhead": 1.75,
"read_amplification": 1.75, "peak_bytes": 1288726,
"resources": {"workers": 0, "threads": 1, "task_bytes": 14901358592}}}""",
}


def unpack(files, folder):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, str):
            content = content.replace("ESTIMATE", ESTIMATE).replace("TAPS", TAPS).encode()
        (folder / name).write_bytes(content)
    return folder / "out.zarr"


def test_a_result_opens(tmp_path):
    out = unpack(RESULT, tmp_path)
    result = load_result(out, observed=VOLUME)
    xr.testing.assert_identical(result.restored, xr.full_like(VOLUME, 7))
    assert result.kernel.to_xarray().values.ravel().tolist() == [0.25, 0.5, 0.25]
    assert (result.noise, result.alpha, result.notes) == (0.5, 0.25, ["A note on x."])
    xr.testing.assert_allclose(bigcp.blur(VOLUME, out), bigcp.blur(VOLUME, KERNEL))
    result.report(tmp_path / "page.html")
    assert "A note on x." in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_an_unfinished_job_resumes(tmp_path):
    options = {"kernel": KERNEL, "noise": 0.5, "alpha": 0.25}
    result = bigcp.deconvolve(VOLUME, out=unpack(UNFINISHED, tmp_path), **options)
    assert result.notes == ["A note on x."]
    assert (result.restored[:, 16:] == 7).all()
    assert abs(result.restored[:, :16].mean() - 3) < 0.2
