from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

from bigcp.labels import Layout
from bigcp.methods.estimate import Estimate
from bigcp.numerics.psf.cp import Taps
from bigcp.result import Result

BLUR = Taps.separable([[0.7, 0.3], [0.25, 0.5, 0.25], [0.1, 0.2, 0.4, 0.2, 0.1]], (0, -1, -2))


@pytest.fixture(scope="session")
def made_up():
    """A function that builds a Result whose restored volume is the truth."""

    def result(
        shape=(12, 40, 48), dims=("time", "y", "x"), channels=0, notes=(), learnt=None, **settings
    ):
        rng = np.random.default_rng(0)
        cells = rng.random((max(channels, 1), *(-(-n // 4) for n in shape)))
        sharp = np.kron(cells, np.ones((1, 4, 4, 4)))[:, : shape[0], : shape[1], : shape[2]]
        dense = np.pad(BLUR.dense(), ((1, 0), (0, 0), (0, 0)))[None]
        blurred = ndimage.convolve(sharp, dense, mode="nearest") + rng.normal(0, 0.01, sharp.shape)
        observed, restored = (xr.DataArray(v, dims=("channel", *dims)) for v in (blurred, sharp))
        if not channels:
            observed, restored = observed[0], restored[0]
        history = [{"stage": "weight", "residual": r, "alpha": r / 9} for r in (0.04, 0.02, 0.011)]
        spectrum = [{"frequency": [0.1, 0.3], "observed": [9, 1], "model": [8, 1]}] * 3
        estimate = Estimate(BLUR, 0.01, 0.002, history, list(notes), spectrum)
        estimate = replace(estimate, **(learnt or {}))
        layout = Layout.of(observed)
        return Result(observed, restored, layout, [estimate] * layout.channels, settings)

    return result
