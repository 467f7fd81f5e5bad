"""Fit the networks on seeded draws, the score's last, and judge them on scenes left out."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bigcp.methods.finders.lenses import FILE as LENSES
from bigcp.methods.selection import network
from bigcp.methods.sensor import codec, spectrum
from fitting import coded, lenses, spectra, train
from fitting.gathering import Recorder, gathered
from fitting.record import Round, deep_rounds, planar_rounds

_NOISES = {
    spectrum.FILE: (spectra.examples, spectra.NOISE),
    codec.FILE: (coded.examples, coded.HABIT),
}
_SCORES = {network.PLANAR: planar_rounds, network.DEEP: deep_rounds}
_PARTS = [file.stem for file in (*_NOISES, LENSES, *_SCORES)]
_LEFT_OUT = 4  # one scene in so many
_WORSE = 0.5  # dB


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m fitting", description=__doc__)
    parser.add_argument("--volumes", type=Path, help="a folder of further scenes, as .npz files")
    parser.add_argument("--draws", type=int, default=4000)
    parser.add_argument("--records", type=Path, required=True, help="keeps finished draws")
    parser.add_argument("--workers", type=int, help="processes; one for each core by default")
    parser.add_argument("--only", nargs="+", choices=_PARTS, default=_PARTS)
    parser.add_argument("--first", type=int, default=0, help="the number of the first draw")
    asked = parser.parse_args(arguments)
    if asked.volumes and not any(asked.volumes.glob("*.npz")):
        parser.error(f"{asked.volumes} holds no .npz file; see fitting/scenes.py for their form")
    for file in (file for file in _NOISES if file.stem in asked.only):
        recorder, habit = _NOISES[file]
        examples = _gathered(asked, file.stem, recorder, asked.draws // 2)
        seen, unseen = _split(examples)
        _report_noise(spectra.fitted(seen, fits=1, habit=habit), unseen)
        spectra.fitted(examples, habit=habit).save(file)
        print(f"Wrote {file}")
    if LENSES.stem in asked.only:
        examples = _gathered(asked, LENSES.stem, lenses.examples, asked.draws)
        seen, unseen = _split(examples)
        lenses.report(lenses.fitted(seen, fits=1), unseen)
        lenses.fitted(examples).save(LENSES)
        print(f"Wrote {LENSES}")
    for file in (file for file in _SCORES if file.stem in asked.only):
        rounds = _gathered(asked, file.stem, _SCORES[file], asked.draws)
        seen, unseen = _split(rounds)
        _report(train.fitted(seen, fits=1), unseen)
        replace(train.fitted(rounds), draws=asked.draws).save(file)
        print(f"Wrote {file}")


def _gathered(asked: argparse.Namespace, name: str, recorder: Recorder, count: int) -> list[Any]:
    numbers = range(asked.first, asked.first + count)
    return gathered(recorder, numbers, asked.volumes, asked.records / name, asked.workers)


def _split(found: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    left_out = sorted({some.scene for some in found})[::_LEFT_OUT]
    print(f"\nLeft out: {', '.join(left_out)}")
    seen, unseen = ([s for s in found if (s.scene in left_out) == out] for out in (False, True))
    return seen, unseen


def _report_noise(fitted: spectrum.Network, examples: Sequence[spectra.Example]) -> None:
    for kind in sorted({example.words.split()[-1] for example in examples}):
        ratios = [spectra.ratio(fitted, e) for e in examples if e.words.endswith(kind)]
        low, middle, high = np.quantile(ratios, (0.1, 0.5, 0.9))
        print(f"{kind}: {middle:.2f} of the true rms; 8 in 10 lie from {low:.2f} to {high:.2f}")


def _report(fitted: network.Network, rounds: Sequence[Round]) -> None:
    """Gains are over each round's first candidate: no blur, or the last round's winner."""
    for stage in dict.fromkeys(r.stage for r in rounds):
        own = [r for r in rounds if r.stage == stage]
        got = np.array([r.gains[train.chosen(fitted, r)] - r.gains[0] for r in own])
        best = np.mean([r.gains.max() - r.gains[0] for r in own])
        print(
            f"{stage}: {len(own)} rounds, {got.mean():+.2f} dB of the best candidate's "
            f"{best:+.2f}; {np.mean(got < -_WORSE):.1%} lose over {_WORSE} dB"
        )


if __name__ == "__main__":
    main()
