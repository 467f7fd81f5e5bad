"""Progress with the time left: moving bars on a terminal, plain lines in a log."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import progress as rich
from rich.console import Console

from bigcp.bars.words import duration, time_left
from bigcp.progress import Advance

_SECONDS_BETWEEN_LINES = 15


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
            left = time_left(now - start, done, total)
            if left and now - told >= _SECONDS_BETWEEN_LINES:
                told = now
                self._write(f"{name}: {done} of {total}, {left}")

        self._write(f"{name} ...")
        yield advance
        self._write(f"{name}: done in {duration(self._clock() - start)}")


class Bars:
    def __init__(self, leaves_lines: bool = True) -> None:
        self._leaves_lines = leaves_lines
        self._console = Console(
            stderr=True, markup=False, highlight=False, emoji=False, force_jupyter=False
        )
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
        is_terminal = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()  # pythonw has none
        return is_terminal and os.environ.get("TERM") != "dumb"

    @contextmanager
    def stage(self, name: str, total: int | None) -> Iterator[Advance]:
        start, done = time.monotonic(), 0
        task = self._bars.add_task(name, total=total, left="")

        def advance(steps: int) -> None:
            nonlocal done
            done += steps
            left = time_left(time.monotonic() - start, done, total)
            self._bars.update(task, completed=done, left=left)

        self._bars.start()
        try:
            yield advance
        finally:
            self._bars.remove_task(task)
            if not self._bars.tasks:
                self._bars.stop()
        if self._leaves_lines:
            self._console.print(f"{name}: done in {duration(time.monotonic() - start)}")
