import io
import re
import sys
from types import SimpleNamespace

import dask
import numpy as np
import pytest

import bigcp

VOLUME = np.random.default_rng(0).random((8, 64, 64), "f4")
QUICK = {"kernel": np.ones((1, 3, 3)), "noise": 0.01, "alpha": 0.002}


class Screen(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "progress", "mark"),
    [
        (Screen, None, "\x1b["),
        (Screen, False, None),
        (io.StringIO, None, None),
        (io.StringIO, True, "Restoring: done in"),
    ],
)
def test_progress_is_shown_where_someone_watches_or_asks(monkeypatch, stream, progress, mark):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", said := stream())
    bigcp.deconvolve(VOLUME, progress=progress, **QUICK)
    text = said.getvalue()
    assert mark in text and "Restoring" in text if mark else text == ""


def test_a_notebook_gets_one_output_that_counts_the_blocks_and_ends_empty(monkeypatch):
    outputs = []

    def display(content, **_):
        outputs.append(drawings := [content["text/html"]])
        return SimpleNamespace(update=lambda content, **_: drawings.append(content["text/html"]))

    shell, module = SimpleNamespace(kernel=object()), SimpleNamespace(display=display)
    ipython = SimpleNamespace(get_ipython=lambda: shell, display=module)
    monkeypatch.setitem(sys.modules, "IPython", ipython)
    monkeypatch.setattr("bigcp.bars.notebook._SECONDS_BETWEEN_DRAWINGS", 0)
    with dask.config.set({"bigcp.block-voxels": 8 * 32 * 32}):
        bigcp.deconvolve(VOLUME, **QUICK)
    (drawings,) = outputs
    counts = re.findall(r'value="(\d+)" max="(\d+)"></progress> Restoring', "".join(drawings))
    assert counts == [(str(n), "4") for n in range(5)] and drawings[-1] == ""


def test_any_other_value_is_refused():
    with pytest.raises(ValueError, match="progress='no' cannot be used"):
        bigcp.deconvolve(VOLUME, progress="no")
