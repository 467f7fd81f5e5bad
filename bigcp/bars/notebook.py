"""Progress in a notebook: one output that is redrawn, and emptied at the end."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from html import escape
from typing import Any

from bigcp.bars.words import time_left
from bigcp.progress import Advance

_SECONDS_BETWEEN_DRAWINGS = 0.25


@dataclass(eq=False)
class _Stage:
    name: str
    total: int | None
    start: float
    done: int = 0

    @property
    def words(self) -> str:
        left = time_left(time.monotonic() - self.start, self.done, self.total)
        count = f": {self.done} of {self.total}" if self.total else ""
        return ", ".join(filter(None, [self.name + count, left]))

    @property
    def html(self) -> str:
        filled = f' value="{self.done}" max="{self.total}"' if self.total else ""
        return f"<div><progress{filled}></progress> {escape(self.words)}</div>"


class Notebook:
    def __init__(self) -> None:
        self._open: list[_Stage] = []
        self._output: Any = None
        self._drawn = 0.0

    @staticmethod
    def is_possible() -> bool:
        """IPython's shell in a terminal has no kernel."""
        ipython = sys.modules.get("IPython")
        return ipython is not None and hasattr(ipython.get_ipython(), "kernel")

    @contextmanager
    def stage(self, name: str, total: int | None) -> Iterator[Advance]:
        stage = _Stage(name, total, time.monotonic())

        def advance(steps: int) -> None:
            stage.done += steps
            if time.monotonic() - self._drawn >= _SECONDS_BETWEEN_DRAWINGS:
                self._draw()

        self._open.append(stage)
        try:
            self._draw()
            yield advance
        finally:
            self._open.remove(stage)
            if self._open:  # the last one stays until the next begins, or the page would jump
                self._draw()

    def close(self) -> None:
        if self._output:
            self._draw()

    def _draw(self) -> None:
        self._drawn = time.monotonic()
        content = {
            "text/html": "".join(stage.html for stage in self._open),
            "text/plain": "\n".join(stage.words for stage in self._open),
        }
        if self._output:
            self._output.update(content, raw=True)
        else:
            display = sys.modules["IPython"].display.display
            self._output = display(content, raw=True, display_id=True)
