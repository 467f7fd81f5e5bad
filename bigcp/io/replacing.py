"""Replace what lies in an object store, which cannot rename, and put it back if that fails."""

import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

from bigcp.chunked.threads import InterruptiblePool
from bigcp.errors import RunError
from bigcp.io import azure_copy
from bigcp.location import Location
from bigcp.redaction import redact

_COPIES_AT_ONCE = 16
# Without these a store is none, and they are in the order in which they are written.
_ROOT_FILES = (".zattrs", ".zmetadata", ".zarray", ".zgroup", "zarr.json")


def beside(place: Location, purpose: str) -> Location:
    """A new name that ends like ``place``'s, since the suffix says what is written."""
    return place.sibling(f".bigcp-{purpose}-{uuid.uuid4().hex[:8]}-{place.name}")


def replace_store(store: Location, draft: Location) -> None:
    """A reader finds the old store, the new one or none, and never a mixture."""
    with _backed_up(store, _copy_store):
        _unmark(store)
        _copy_store(draft, store)
    _tidy(draft)


def upload(files: Sequence[tuple[str, Location]]) -> None:
    """Local files that belong together. Each upload is atomic, so the last needs no way back."""
    (path, place), *rest = files
    if not rest:
        place.fs.put_file(path, place.path)
    elif place.exists():
        with _backed_up(place, _copy_file):
            place.fs.put_file(path, place.path)
            upload(rest)
    else:
        with removed_on_failure(place):
            place.fs.put_file(path, place.path)
            upload(rest)


@contextmanager
def removed_on_failure(place: Location) -> Iterator[None]:
    try:
        yield
    except BaseException:
        with suppress(Exception):  # the first fault is the one to tell
            place.remove()
        raise


@contextmanager
def _backed_up(place: Location, copy: Callable[[Location, Location], None]) -> Iterator[None]:
    backup = beside(place, "old")
    with removed_on_failure(backup):
        copy(place, backup)
    try:
        yield
    except BaseException as fault:
        try:
            copy(backup, place)
        except Exception:
            cause = redact(f"{type(fault).__name__}: {fault}", place.options)
            raise RunError(
                f"could not replace {place} ({cause}), nor put it back; what it held is whole "
                f"at {backup}"
            ) from None
        with suppress(Exception):
            backup.remove()
        raise
    _tidy(backup)


def _tidy(leftover: Location) -> None:
    """The write has succeeded, whatever happens here."""
    try:
        leftover.remove()
    except Exception as error:
        cause = redact(str(error), leftover.options)
        warnings.warn(f"{leftover} could not be deleted ({cause}); delete it", stacklevel=2)


def _unmark(store: Location) -> None:
    for name in reversed(_ROOT_FILES):
        store.child(name).remove()


def _copy_file(source: Location, target: Location) -> None:
    if target.is_azure:
        azure_copy.copy(source, target)
    else:
        source.fs.cp_file(source.path, target.path)


def _copy_store(source: Location, target: Location) -> None:
    with suppress(PermissionError):  # then nothing has been replaced either
        _unmark(target)
    names = source.files()
    target.remove_files(set(target.files()).difference(names))
    inner = [name for name in names if name not in _ROOT_FILES]
    with InterruptiblePool(_COPIES_AT_ONCE) as pool:
        list(pool.map(_copy_file, map(source.child, inner), map(target.child, inner)))
    for name in _ROOT_FILES:
        if name in names:
            _copy_file(source.child(name), target.child(name))
