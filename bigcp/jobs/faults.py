"""Telling a fault that will pass from one that will not, and saying either in plain words."""

import errno
import re
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, nullcontext
from typing import TypeVar

import dask
from distributed import KilledWorker
from distributed.comm import CommClosedError

from bigcp import progress
from bigcp.chunked.preflight import lacks_credentials
from bigcp.chunked.waiting import NoWorkers, while_there_are_workers
from bigcp.errors import InputError, RunError
from bigcp.location import Location, is_busy
from bigcp.redaction import redact

T = TypeVar("T")

FULL = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG}
# s3fs turns a 503 into EBUSY, and a network disk that comes back says ESTALE.
PASSING = {errno.EBUSY, errno.EAGAIN, errno.ESTALE, errno.EHOSTUNREACH, errno.ENETUNREACH}
STORE_CLIENTS = ("botocore", "aiobotocore", "aiohttp", "gcsfs", "azure", "requests", "urllib3")
# Dask sends only the text of an error that does not pickle, and aiohttp's do not.
PASSING_TEXT = re.compile(r"ClientResponseError.*?(: |status=)(5\d\d|408|429)\b")
LONGEST_PAUSE = 30
BRIEF_PAUSES = (0.25, 0.5, 1, 2)
RESUME = "the same command then continues where this one stopped"


def patiently(work: Callable[[], T], steps_done: Callable[[], int] = lambda: 0) -> T:
    """Repeat resumable ``work`` through an outage, until it has long made no progress."""
    patience = float(dask.config.get("bigcp.patience-seconds", 600))
    mark, deadline, pause = None, 0.0, 0.0
    while True:
        try:
            return work()
        except Exception as error:
            if steps_done() != mark:
                mark, deadline, pause = steps_done(), time.monotonic() + patience, 0.5
            if not will_pass(error) or time.monotonic() + pause > deadline:
                raise
        with progress.stage("The store is failing; waiting to try again"):
            time.sleep(pause)
        pause = min(2 * pause, LONGEST_PAUSE)


def briefly(work: Callable[[], T]) -> T:
    """Repeat ``work`` a few times while a store says "not now". A wrong address fails at once."""
    for pause in BRIEF_PAUSES:
        try:
            return work()
        except Exception as error:
            if not any(map(is_busy, _causes(error))):
                raise
        time.sleep(pause)
    return work()


def will_pass(error: BaseException) -> bool:
    causes = list(_causes(error))
    lasting = (FileNotFoundError, CommClosedError)
    if any(isinstance(c, lasting) or lacks_credentials(c) or _is_full(c) for c in causes):
        return False
    return any(map(_is_store_fault, causes))


@contextmanager
def explained(
    places: Sequence[Location] = (), *, early: bool = False, resumable: bool = False
) -> Iterator[None]:
    """Turn the faults that are not bugs into one message, without the secrets of ``places``.

    A place that fails ``early``, before any work, is bad input. Later, a cluster that has lost its
    workers is a fault too.
    """
    try:
        with nullcontext() if early else while_there_are_workers():
            yield
    except Exception as error:
        found = _explain(error, resumable)
        if found is None:
            raise
        message = redact(str(found), {str(i): place.options for i, place in enumerate(places)})
        if found is error and message == str(error):
            raise
        # The causes are left out, for their text may hold a signed URL.
        raise (InputError if early else type(found))(message) from None


def _explain(error: Exception, resumable: bool) -> Exception | None:
    causes, then = list(_causes(error)), RESUME if resumable else "then run it again"
    if isinstance(error, NoWorkers):
        return RunError(f"{error}; start a worker, and {then}")
    if isinstance(error, InputError) or (isinstance(error, RunError) and len(causes) == 1):
        return error
    # Our own readers and writers say which file it was.
    said = str(error) if isinstance(error, RunError) else f"{type(error).__name__}: {error}"
    if any(map(_is_full, causes)):
        what = error if isinstance(error, RunError) else f"the disk is full ({error})"
        return RunError(f"{what}; free some space, and {then}")
    if isinstance(error, KilledWorker):
        return RunError(
            "one task was on several workers when they died, most likely from lack of memory; "
            f"give the workers more, and {then}"
        )
    if any(isinstance(cause, CommClosedError | CancelledError) for cause in causes):
        return RunError(f"the cluster was lost ({said}); start it again, and {then}")
    if isinstance(error, MemoryError):
        return RunError(f"memory ran out ({error}); pass --workers and --memory-limit, and {then}")
    if any(map(lacks_credentials, causes)):
        return InputError(f"access was refused ({said}); check the permissions or credentials")
    if will_pass(error):
        return RunError(f"the store does not answer ({said}); wait until it does, and {then}")
    if place := _reading(causes):
        what = said if isinstance(error, RunError) else f"an error came {place} ({said})"
        return InputError(f"{what}; if a chunk is corrupt, restore it from a good copy")
    if isinstance(error, RunError):
        return error
    if type(error) is Exception and str(error).startswith("RunError("):
        return RunError(str(error).removeprefix("RunError(")[1:-2])
    if isinstance(error, OSError):
        return RunError(f"a file or store could not be used ({said}); mend that, and {then}")
    return None


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def _is_full(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in FULL


def _is_store_fault(error: BaseException) -> bool:
    if isinstance(error, ConnectionError | TimeoutError):
        return True
    if type(error) is Exception:
        return bool(PASSING_TEXT.search(str(error)))
    if isinstance(error, OSError) and error.errno in PASSING:
        return True
    if type(error).__module__.partition(".")[0] not in STORE_CLIENTS:
        return False
    status = _http_status(error)
    return status is None or status >= 500 or status in (408, 429)


def _http_status(error: BaseException) -> int | None:
    response = getattr(error, "response", None)
    if isinstance(response, dict):
        return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    values = (vars(error).get(name) for name in ("status", "status_code", "code"))
    return next((value for value in values if isinstance(value, int)), None)


def _reading(causes: list[BaseException]) -> str | None:
    """The note in which a failed read of the input says where it was."""
    notes = (note for cause in causes for note in getattr(cause, "__notes__", ()))
    return next((note for note in notes if note.startswith("while reading")), None)
