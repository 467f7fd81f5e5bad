"""Where a Python call shows its progress."""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager

import numpy as np

from bigcp import progress
from bigcp.bars.notebook import Notebook
from bigcp.bars.terminal import Bars, Log
from bigcp.bars.words import title
from bigcp.errors import InputError


@contextmanager
def shown(wanted: bool | None) -> Iterator[None]:
    """By default only where someone watches, and where nothing else shows the stages already."""
    if not isinstance(wanted, bool | np.bool_ | None):
        raise InputError(
            f"progress={wanted!r} cannot be used; pass True, False, or None for a bar only in a "
            "terminal or a notebook"
        )
    with ExitStack() as stack:
        if wanted or (wanted is None and _is_watched() and not progress.has_listener()):
            view = _view(stack)
            stack.enter_context(progress.listening(lambda name, n: view.stage(title(name), n)))
        elif wanted is not None:
            stack.enter_context(progress.listening(None))
        yield


def _is_watched() -> bool:
    """The bars of several threads would garble each other."""
    is_main = threading.current_thread() is threading.main_thread()
    return is_main and (Notebook.is_possible() or Bars.are_possible())


def _view(stack: ExitStack) -> Notebook | Bars | Log:
    if Notebook.is_possible():
        return stack.enter_context(closing(Notebook()))
    if Bars.are_possible():
        return Bars(leaves_lines=False)
    return Log(lambda line: print(line, file=sys.stderr, flush=True))
