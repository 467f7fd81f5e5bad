"""Write to a draft and put it in place at the end, so that a failed write harms nothing."""

import errno
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bigcp.errors import RunError
from bigcp.io import replacing
from bigcp.location import Location
from bigcp.redaction import redact

WORK_SUFFIX = ".bigcp-work"


@contextmanager
def draft(file: Location, is_store: bool) -> Iterator[Location]:
    """A place with ``file``'s name in an empty folder. All that is left there is published."""
    stage = _local if file.is_local else _remote_store if is_store else _remote_file
    try:
        with stage(file) as place:
            yield place
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        cause = "the disk is full" if full else redact(str(error), file.options)
        raise RunError(f"could not write {file}: {cause}") from error


@contextmanager
def _local(file: Location) -> Iterator[Location]:
    parent = Path(file.url).parent
    parent.mkdir(parents=True, exist_ok=True)
    # A resumable run clears its work folder, and with it a draft that a kill has left.
    work = Path(f"{file.url}{WORK_SUFFIX}")
    folder = Path(tempfile.mkdtemp(".partial", ".bigcp-", work if work.is_dir() else parent))
    folder.chmod(parent.stat().st_mode)  # workers may run as other users
    try:
        yield Location.of(folder / file.name)
        for written in sorted(folder.iterdir(), key=_header_last):
            _swap(written, (parent / written.name).resolve(), folder / ".replaced")
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _swap(written: Path, final: Path, aside: Path) -> None:
    if written.is_file() and final.is_file():
        shutil.move(written, final)
        return
    if final.exists():
        shutil.move(final, aside)
    try:
        shutil.move(written, final)
    except BaseException:
        if aside.exists():
            shutil.move(aside, final)
        raise


@contextmanager
def _remote_file(file: Location) -> Iterator[Location]:
    with tempfile.TemporaryDirectory(prefix="bigcp-") as folder:
        yield Location.of(Path(folder, file.name))
        written = sorted(Path(folder).iterdir(), key=_header_last)
        replacing.upload([(str(path), file.sibling(path.name)) for path in written])


@contextmanager
def _remote_store(file: Location) -> Iterator[Location]:
    """A new store is written in place: its own record says whether it is complete."""
    is_new = not file.exists()
    if not is_new:
        file.parent.check_deletable()
    place = file if is_new else replacing.beside(file, "new")
    with replacing.removed_on_failure(place):
        yield place
        if not is_new:
            replacing.replace_store(file, place)


def _header_last(path: Path) -> bool:
    return path.suffix.lower() == ".hdr"
