"""Record seeded draws, judge a fit on the scenes left out of it, then fit on all and save."""

import argparse
import pickle
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import dask
import numpy as np

from bigcp.methods.selection.network import FILE, Network
from fitting import draws, scenes, train
from fitting.record import Round, rounds_of

_LEFT_OUT = 4  # one scene in so many
_WORSE = 0.5  # dB


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m fitting", description=__doc__)
    parser.add_argument("--volumes", type=Path, help="a folder of further scenes, as .npz files")
    parser.add_argument("--draws", type=int, default=4000)
    parser.add_argument("--records", type=Path, required=True, help="keeps finished draws")
    parser.add_argument("--workers", type=int, help="processes; one for each core by default")
    parser.add_argument("--to", type=Path, default=FILE)
    asked = parser.parse_args(arguments)
    if asked.volumes and not any(asked.volumes.glob("*.npz")):
        parser.error(f"{asked.volumes} holds no .npz file; see fitting/scenes.py for their form")
    asked.records.mkdir(parents=True, exist_ok=True)
    rounds: list[Round] = []
    with get_context("spawn").Pool(asked.workers) as pool:
        each = pool.imap(partial(_recorded, asked.volumes, asked.records), range(asked.draws))
        for done, some in enumerate(each, 1):
            rounds += some
            print(f"\r{done} of {asked.draws} draws", end="", flush=True)
    left_out = sorted({r.scene for r in rounds})[::_LEFT_OUT]
    print(f"\nLeft out: {', '.join(left_out)}")
    partly = train.fitted([r for r in rounds if r.scene not in left_out], fits=1)
    _report(partly, [r for r in rounds if r.scene in left_out])
    replace(train.fitted(rounds), draws=asked.draws).save(asked.to)
    print(f"Wrote {asked.to}")


def _recorded(volumes: Path | None, records: Path, number: int) -> list[Round]:
    file, (seed, brief) = records / f"{number}.pickle", divmod(number, 2)
    if not file.exists():
        draw = draws.drawn(seed, scenes.library(volumes), brief=bool(brief))
        with dask.config.set(scheduler="synchronous"):
            rounds = rounds_of(draw, seed)
        file.with_suffix(".part").write_bytes(pickle.dumps(rounds))
        file.with_suffix(".part").replace(file)
    return list(pickle.loads(file.read_bytes()))


def _report(network: Network, rounds: Sequence[Round]) -> None:
    """Gains are over each round's first candidate: no blur, or the last round's winner."""
    for stage in dict.fromkeys(r.stage for r in rounds):
        own = [r for r in rounds if r.stage == stage]
        got = np.array([r.gains[train.chosen(network, r)] - r.gains[0] for r in own])
        best = np.mean([r.gains.max() - r.gains[0] for r in own])
        print(
            f"{stage}: {len(own)} rounds, {got.mean():+.2f} dB of the best candidate's "
            f"{best:+.2f}; {np.mean(got < -_WORSE):.1%} lose over {_WORSE} dB"
        )


if __name__ == "__main__":
    main()
