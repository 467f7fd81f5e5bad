"""The small network that predicts each candidate's gain from its evidence, and its data files.

It gives each candidate j the odds p_j that it is the best, and the error r_j that its restoration
then has. If j is the best, restoration i, which lies D_ij from it, loses 10 log10(1 + D_ij / r_j)
decibels. A candidate's gain is its own term less its mean loss under the odds. So a kernel that is
far from every likely one scores low, however odd its evidence is.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import numpy as np

from bigcp.methods.selection.evidence import Numbers
from bigcp.numerics.estimation.scene import odds_of
from bigcp.numerics.layers import Fitted, Weights, logged, through

# The weights for kernels that lie in the plane, and for the round along the first axis.
PLANAR, DEEP = (Path(__file__).with_name(f"{name}.npz") for name in ("planar", "deep"))
_RUIN = 5  # dB: more harm than this is no worse
_MISFITS = ("misfit least", "misfit wide")


class Prediction(NamedTuple):
    gains: np.ndarray  # (…, candidates), in decibels, up to a constant
    log_odds: np.ndarray
    losses: np.ndarray  # (…, candidates, the best one)


@dataclass(frozen=True, eq=False)
class Network(Fitted):
    names: Sequence[str]  # of a candidate's numbers
    shared: Sequence[str]  # of the trial's
    middle: np.ndarray  # of each input
    spread: np.ndarray

    def inputs(
        self, context: Numbers, numbers: Sequence[Numbers], distances: np.ndarray
    ) -> np.ndarray:
        """A row for each candidate: its numbers, and how they differ from its rivals'."""
        own = np.nan_to_num([[some.get(name, 0.0) for name in self.names] for some in numbers])
        shared = np.tile([context.get(name, 0.0) for name in self.shared], (len(own), 1))
        misfits = own[:, list(map(self.names.index, _MISFITS))].sum(axis=1)
        odds = odds_of(misfits)
        apart = logged(distances)
        columns = own, own - own[0], own - odds @ own, shared, apart[0], apart @ odds
        return np.arcsinh((np.column_stack(columns) - self.middle) / self.spread, dtype=np.float32)

    def predict(self, inputs: np.ndarray, distances: np.ndarray, aversion: float) -> Prediction:
        """``aversion`` is the further price of each decibel risked below the first candidate."""
        each = [forward(fit, inputs, distances, np.zeros(len(inputs))) for fit in self.fits()]
        gains, log_odds, losses = map(np.array, zip(*each, strict=True))
        odds = np.exp(log_odds, dtype=float)
        harms = np.einsum("fij,fj->fi", np.clip(losses - losses[:, :1], 0, _RUIN), odds)
        gains = (gains - aversion * harms).mean(axis=0)
        return Prediction(gains, np.log(odds.mean(axis=0) + 1e-30), losses.mean(axis=0))


def forward(
    weights: Weights,
    inputs: np.ndarray,
    distances: np.ndarray,
    absent: np.ndarray,
    xp: ModuleType = np,
) -> Prediction:
    """One fit's prediction, in NumPy or a stand-in. ``absent`` is large where a row is padding."""
    first = xp.maximum(through(inputs, weights["first"], xp), 0)
    heed = xp.exp(log_softmax(through(first, weights["heed"], xp)[..., 0] - absent, xp))[..., None]
    rivals = xp.sum(heed * first, axis=-2, keepdims=True)
    apart = xp.log(xp.matmul(distances, heed) + 1 / 100)
    second = xp.concatenate([first, first - rivals, apart], axis=-1)
    out = through(xp.maximum(through(second, weights["second"], xp), 0), weights["last"], xp)
    log_odds = log_softmax(out[..., 0] - absent, xp)
    errors = xp.exp(5 * xp.tanh(out[..., None, :, 1] / 5))
    losses = 10 / np.log(10) * xp.log1p(distances / errors)
    gains = out[..., 2] - xp.sum(losses * xp.exp(log_odds)[..., None, :], axis=-1)
    return Prediction(gains, log_odds, losses)


def log_softmax(values: np.ndarray, xp: ModuleType = np) -> np.ndarray:
    values = values - xp.max(values, axis=-1, keepdims=True)
    return values - xp.log(xp.sum(xp.exp(values), axis=-1, keepdims=True))  # type: ignore[no-any-return]
