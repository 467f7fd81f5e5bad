"""Progress with the time left: moving bars on a terminal, plain lines in a log."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import progress as rich
from rich.console import Console

from bigcp.progress import Advance

_SECONDS_BETWEEN_LINES = 15


def duration(seconds: float) -> str:
    """
    >>> duration(4.26), duration(75), duration(7500), duration(200_000)
    ('4.3 s', '1 min 15 s', '2 h 5 min', '2 days 7 h')
    """
    minutes, rest = divmod(round(seconds), 60)
    if (hours := minutes // 60) >= 48:
        return f"{hours // 24} days {hours % 24} h"
    if minutes >= 60:
        return f"{minutes // 60} h {minutes % 60} min"
    return f"{minutes} min {rest} s" if minutes else f"{seconds:.1f} s"


class Log:
    def __init__(
        self, write: Callable[[str], None], clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._write, self._clock = write, clock

    @contextmanager
    def stage(self, name: str, total: int | None) -> Iterator[Advance]:
        start = told = self._clock()
        done = 0

        def advance(steps: int) -> None:
            nonlocal done, told
            done += steps
            now = self._clock()
            if now - told >= _SECONDS_BETWEEN_LINES and (left := _left(now - start, done, total)):
                told = now
                self._write(f"{name}: {done} of {total}, {left}")

        self._write(f"{name} ...")
        yield advance
        self._write(f"{name}: done in {duration(self._clock() - start)}")


class Bars:
    def __init__(self) -> None:
        self._console = Console(stderr=True, markup=False, highlight=False, emoji=False)
        self._bars = rich.Progress(
            rich.SpinnerColumn(),
            rich.TextColumn("{task.description}", markup=False),
            rich.BarColumn(),
            rich.TaskProgressColumn(),
            rich.TimeElapsedColumn(),
            rich.TextColumn("{task.fields[left]}", markup=False),
            console=self._console,
            transient=True,
            redirect_stdout=False,
            refresh_per_second=4,
        )

    @staticmethod
    def are_possible() -> bool:
        return sys.stderr.isatty() and os.environ.get("TERM") != "dumb"

    @contextmanager
    def stage(self, name: str, total: int | None) -> Iterator[Advance]:
        start, done = time.monotonic(), 0
        task = self._bars.add_task(name, total=total, left="")

        def advance(steps: int) -> None:
            nonlocal done
            done += steps
            left = _left(time.monotonic() - start, done, total)
            self._bars.update(task, completed=done, left=left)

        self._bars.start()
        try:
            yield advance
        finally:
            self._bars.remove_task(task)
            if not self._bars.tasks:
                self._bars.stop()
        self._console.print(f"{name}: done in {duration(time.monotonic() - start)}")


def _left(elapsed: float, done: int, total: int | None) -> str:
    """From the mean pace: blocks finish in bursts, so a recent pace would swing."""
    if not total or not 0 < done < total:
        return ""
    return f"about {duration(elapsed * (total - done) / done)} left"
