"""The manual's snippets run, and its reference agrees with the code."""

import argparse
import dataclasses
import inspect
import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter
from skimage import data

import bigcp
from bigcp.cli import arguments, main
from bigcp.result import Result

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
API = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
NOT_RUN = "# Not run by the tests: it needs a real cluster"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("bigcp ")]


def bare_signature(function):
    signature = inspect.signature(function)
    kept = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    return str(inspect.Signature(kept))


@pytest.fixture
def files(tmp_path, monkeypatch):
    """Small stand-ins for the files that the manual names, in the current folder."""
    monkeypatch.chdir(tmp_path)
    sharp = np.stack([data.camera()[100 + z : 196 + z : 2, 200:296:2] for z in range(6)])
    noise = np.random.default_rng(0).normal(0, 1, sharp.shape)
    values = gaussian_filter(1.0 * sharp, (0, 1.2, 1.2)) + noise
    stack = xr.DataArray(values.clip(0, 255).astype("u1"), dims=("z", "y", "x"))
    z, y, x = np.ogrid[-1:2, -5:6, -5:6]
    psf = np.exp(-4 * z**2 - (y**2 + x**2) / 2.88).astype("f4")
    bigcp.save_volume(stack, "stack.tif")
    bigcp.save_volume(xr.DataArray(psf, dims=stack.dims), "psf.tif")
    Path("stacks").mkdir()
    bigcp.save_volume(stack // 2, "stacks/control.tif")
    bigcp.save_volume(stack[:, 8:], "stacks/treated.tif")
    bands = {name: stack[z].astype("f4") for z, name in enumerate(("red", "green", "nir"))}
    xr.Dataset({**bands, "cloud_mask": stack[0] // 200}).to_netcdf("scene.nc")
    np.save("frames.npy", values)
    Path("bigcp-demo").mkdir()
    bigcp.save_volume(stack.rename(z="band"), "bigcp-demo/blurred.zarr")
    yield
    plt.close("all")


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_snippets_run_in_order(page, files):
    names = {}
    for snippet in blocks(page, "python"):
        code = compile(snippet, page.name, "exec")
        if not snippet.startswith(NOT_RUN):
            exec(code, names)
    assert names, "none of the page's snippets ran"


def test_the_commands_of_the_guide_run(files):
    lines = [words for words in commands(ROOT / "docs" / "guide.md") if words != ["demo"]]
    assert {main(words) for words in lines} == {0}


def test_every_command_parses():
    lines = [words for page in PAGES for words in commands(page)]
    assert all(arguments.parser().parse_args(words).command for words in lines) and lines


def test_the_links_of_the_readme_lead_to_files():
    targets = re.findall(r"\]\((?!https:)([^)#]+)", PAGES[0].read_text(encoding="utf-8"))
    assert targets and [target for target in targets if not (ROOT / target).exists()] == []


@pytest.mark.parametrize("name", sorted({*bigcp.__all__} - {"Alternating"}))
def test_the_reference_has_each_signature(name):
    assert name + bare_signature(getattr(bigcp, name)) in " ".join(API.split())


@pytest.mark.parametrize("kind", [bigcp.CPKernel, Result])
def test_the_reference_has_each_member(kind):
    members = {name: getattr(kind, name) for name in dir(kind) if not name.startswith("_")}
    entries = [name + (bare_signature(m) if callable(m) else "") for name, m in members.items()]
    assert [entry for entry in entries if f"`{entry}`" not in API] == []


def test_the_reference_has_each_default_of_the_alternating_method():
    rows = [f"| `{f.name}` | `{f.default}` |" for f in dataclasses.fields(bigcp.Alternating)]
    assert [row for row in rows if row not in API] == []


def test_the_reference_has_the_flags_and_no_others():
    top = arguments.parser()
    (group,) = [a for a in top._actions if isinstance(a, argparse._SubParsersAction)]
    actions = [action for parser in (top, *group.choices.values()) for action in parser._actions]
    flags = {flag for action in actions for flag in action.option_strings} - {"-h"}
    assert set(re.findall(r"`(--[a-z-]+)", API)) == flags
