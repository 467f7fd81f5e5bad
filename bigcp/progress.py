"""Long work announces its stages here, and whoever talks to the user listens."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

Advance = Callable[[int], None]
Listener = Callable[[str, int | None], AbstractContextManager[Advance]]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def stage(name: str, total: int | None = None) -> AbstractContextManager[Advance]:
    """Open a stage of ``total`` steps, and get the function that counts finished ones."""
    listener = _listener.get()
    return listener(name, total) if listener else nullcontext(lambda steps: None)


def has_listener() -> bool:
    return _listener.get() is not None


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    """Send the stages opened in this context to ``listener``."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
