"""Fit the network to recorded rounds, and measure what its choices lose."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np

from bigcp.methods.selection.network import Network, forward, log_softmax
from bigcp.numerics.layers import Weights
from fitting.descent import descended
from fitting.record import Round

_WIDTHS = (48, 24)
_BATCH, _DROPOUT = 48, 0.15
_SCHEDULE, _DEEP_SCHEDULE = (40, 0.35), (70, 0.1)  # epochs, and the decay of the weights
_CLOSE = 0.3  # dB: gains that differ by less are about as good
_HARM = 1.0  # a decibel below the first candidate's gain costs this many more
_ABSENT = 1e4
# In dB: a plainer blur is preferred where it does nearly as well.
_PRICES = {"none": 0, "one kernel": 0, "round": 0.04, "edges": 0.15, "path": 0.15, "halo": 0.1}
_PRICES |= {"by plane": 0.15, "by place": 0.2, "by band": 0.1, "by frame": 0.3, "shaken": 0.2}
_PRICE, _FIRST_AXIS_PRICE = 0.08, 0.1
_TRAIL_PRICE = 1.0  # a trail forgoes the restoration along the flow, which the trial does not use


class Batch(NamedTuple):
    inputs: np.ndarray
    distances: np.ndarray
    absent: np.ndarray
    worth: np.ndarray


def worth(round_: Round) -> np.ndarray:
    """The gains over the first candidate, less each one's price. Harm counts more."""
    kinds = [next(name[3:] for name in some if name.startswith("is ")) for some in round_.numbers]
    prices = np.array([_PRICES.get(kind, _PRICE) for kind in kinds])
    if round_.is_deep:
        price = _TRAIL_PRICE if round_.context["causal"] else _FIRST_AXIS_PRICE
        prices = price * (np.arange(len(kinds)) > 0)
    gains = round_.gains - round_.gains[0]
    return np.asarray(gains + _HARM * gains.clip(-3, 0) - prices)


def fitted(rounds: Sequence[Round], fits: int = 4) -> Network:
    names = sorted({name for r in rounds for some in r.numbers for name in some})
    shared = sorted({name for r in rounds for name in r.context})
    network = Network(names, shared, np.zeros(()), np.ones(()), weights={})
    raw = np.sinh(np.concatenate([_inputs(network, r) for r in rounds]))
    # Many numbers belong to one stage or kind, and are 0 elsewhere.
    sizes = np.ma.masked_equal(np.abs(raw - np.median(raw, axis=0)), 0)
    spread = np.maximum(np.ma.median(sizes, axis=0).filled(1), raw.std(axis=0) / 8)
    network = replace(network, middle=np.median(raw, axis=0), spread=spread)
    rows = [Batch(_inputs(network, r), r.distances, 0 * r.gains, worth(r)) for r in rounds]
    wide, narrow = _WIDTHS
    shapes = {"first": (len(spread), wide), "heed": (wide, 1)}
    shapes |= {"second": (2 * wide + 1, narrow), "last": (narrow, 3)}
    epochs, decay = _DEEP_SCHEDULE if all(r.is_deep for r in rounds) else _SCHEDULE
    weights = descended(_loss, shapes, partial(_batches, rows), fits, epochs, decay)
    return replace(network, weights=weights, scenes=sorted({r.scene for r in rounds}))


def chosen(network: Network, round_: Round) -> int:
    return int(network.predict(_inputs(network, round_), round_.distances, 0).gains.argmax())


def _inputs(network: Network, round_: Round) -> np.ndarray:
    return network.inputs(round_.context, round_.numbers, round_.distances)


def _loss(weights: Weights, batch: Batch) -> float:
    """The regret of a soft choice, the surprise at the best candidate, and the gains' misfit."""
    gains, log_odds, _ = forward(weights, batch.inputs, batch.distances, batch.absent, anp)
    regret = (batch.worth - batch.absent).max(axis=1, keepdims=True) - batch.worth
    choice = anp.exp(log_softmax(gains / _CLOSE - batch.absent, anp))
    best = np.exp(log_softmax(batch.worth / _CLOSE - batch.absent))
    heed = (batch.absent == 0) / (1 + regret.clip(0) / 2)
    heed /= heed.sum(axis=1, keepdims=True)
    misses = gains - batch.worth
    misses = misses - anp.sum(heed * misses, axis=1, keepdims=True)
    terms = (
        choice * regret.clip(0, 12) - best * log_odds / 2 + heed * anp.sqrt(misses**2 + 1 / 4) / 2
    )
    return anp.sum(terms) / _BATCH


def _batches(rows: Sequence[Batch], random: np.random.Generator) -> Iterator[Batch]:
    """Of rounds with about as many candidates, padded, with some inputs dropped."""
    order = np.argsort([len(row.worth) + 12 * random.random() for row in rows])
    groups = np.array_split(order, max(len(rows) // _BATCH, 1))
    for group in (groups[n] for n in random.permutation(len(groups))):
        shape = len(group), max(len(rows[n].worth) for n in group)
        width = rows[0].inputs.shape[1]
        batch = Batch(*(np.zeros((*shape, *more), "f4") for more in ([width], shape[1:], [], [])))
        batch.absent[:] = _ABSENT
        for at, n in enumerate(group):
            for whole, part in zip(batch, rows[n], strict=True):
                whole[at][tuple(map(slice, part.shape))] = part
        batch.inputs[:] *= (random.random((len(group), 1, width)) > _DROPOUT) / np.float32(
            1 - _DROPOUT
        )
        yield batch
