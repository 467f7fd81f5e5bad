"""A path or URL together with the options that open it, and a name for it that holds no secret."""

import errno
import glob
import io
import json
import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any

import fsspec

from bigcp.errors import InputError
from bigcp.redaction import redact

PathLike = str | os.PathLike[str]
StorageOptions = Mapping[str, Any] | None

_EXTRAS = {
    **dict.fromkeys(("s3", "s3a"), "s3"),
    **dict.fromkeys(("gs", "gcs"), "gcs"),
    **dict.fromkeys(("az", "abfs", "abfss"), "azure"),
    **dict.fromkeys(("http", "https"), "http"),
}
# Headers are read in small steps; fsspec's default read-ahead would fetch 50 MB for each.
_READ_AHEAD = 2**18
_BUSY = (408, 429, 500, 502, 503, 504)


@dataclass(frozen=True, repr=False)
class Location:
    """Where a file or store is. Local paths are absolute, so that workers find them too."""

    url: str
    options: Mapping[str, Any] = field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, path: PathLike, storage_options: StorageOptions = None) -> "Location":
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise InputError(f"expected a path or URL, got {type(path).__name__} {path!r:.60}")
        url = re.sub(r"^(file|local)://", "", os.fspath(path))
        if "://" not in url:
            return cls(os.path.abspath(_from_home(url)))  # noqa: PTH100 (keeps links)
        # Other processes write to an object store, so a listing that we remember goes stale.
        is_bucket = _EXTRAS.get(url.partition("://")[0], "http") != "http"
        fresh = {"use_listings_cache": False} if is_bucket else {}
        return cls(url.rstrip("/"), {**fresh, **(storage_options or {})})

    def __repr__(self) -> str:
        return redact(self.url)

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def protocol(self) -> str:
        return "file" if self.is_local else self.url.partition("://")[0].rpartition("::")[2]

    @property
    def is_http(self) -> bool:
        return self.protocol in ("http", "https")

    @property
    def is_azure(self) -> bool:
        return _EXTRAS.get(self.protocol) == "azure"

    @property
    def fs(self) -> fsspec.AbstractFileSystem:
        return self._resolve()[0]

    @property
    def path(self) -> str:
        """The path as ``fs`` spells it."""
        return self._resolve()[1]

    @property
    def name(self) -> str:
        return Path(self.url).name if self.is_local else self._parts()[0].rpartition("/")[2]

    @property
    def parent(self) -> "Location":
        if self.is_local:
            return replace(self, url=str(Path(self.url).parent))
        base, query = self._parts()
        protocol, _, path = base.rpartition("://")
        return replace(self, url=f"{protocol}://{path.rpartition('/')[0]}{query}")

    def child(self, name: str) -> "Location":
        if self.is_local:
            return replace(self, url=str(Path(self.url, name)))
        base, query = self._parts()
        return replace(self, url=f"{base.removesuffix('/')}/{name}{query}")

    def sibling(self, name: str) -> "Location":
        return self.parent.child(name)

    def exists(self) -> bool:
        """Unlike fsspec's, this does not take a refused or failed request for a "no"."""
        self.fs.invalidate_cache()
        try:
            self._info()
        except (FileNotFoundError, NotADirectoryError):
            return False
        return True

    def is_file(self) -> bool:
        if self.is_local:
            return Path(self.url).is_file()
        try:
            return bool(self._info()["type"] == "file")
        except (FileNotFoundError, NotADirectoryError):
            return False

    def size(self) -> int:
        size = self._info().get("size")
        if size is None:
            raise InputError(f"the server does not tell the size of {self}; download it first")
        return int(size)

    def stamp(self) -> str:
        """Text that changes when the file does."""
        info = self._info()
        keys = ("size", "mtime", "ino", "ETag", "etag", "generation", "created")
        return repr([info.get(key) for key in keys])

    def names(self) -> list[str]:
        """The names in this folder; none, if it is missing."""
        fs, path = self._resolve()
        fs.invalidate_cache()
        try:
            entries = [entry.rstrip("/") for entry in fs.ls(path, detail=False)]
        except (FileNotFoundError, NotADirectoryError):
            return []
        return sorted(entry.rpartition("/")[2] for entry in entries if not _same(entry, path))

    def files(self) -> list[str]:
        """Every file below this folder, by its path from here."""
        start = self.path.rstrip("/") + "/"
        return [key[len(start) :] for key in self._keys() if _same(key[: len(start)], start)]

    def open(self) -> IO[bytes]:
        """A seekable stream for reading."""
        if self.is_local:
            return _LocalFile(io.FileIO(self.url))
        with _outage_shown():
            return self.fs.open(self.path, "rb", block_size=_READ_AHEAD)

    def head(self, count: int) -> bytes:
        with self.open() as stream:
            return stream.read(count)

    def zarr_store(self, read_only: bool = False) -> Any:
        from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
        from zarr.storage import FsspecStore, LocalStore

        if self.is_local:
            return LocalStore(Path(self.url), read_only=read_only)
        fs, path = self._resolve()
        if self.is_azure:
            # adlfs in its asynchronous mode, which zarr would choose, prints tracebacks at exit.
            return FsspecStore(AsyncFileSystemWrapper(fs, asynchronous=True), read_only, path)
        # Or s3fs asks for each chunk's size first, in case it should fetch that in parts.
        whole = {"max_concurrency": 1} if _EXTRAS.get(self.protocol) == "s3" else {}
        return FsspecStore.from_url(self.url, {**whole, **self.options} or None, read_only)

    def read_json(self) -> Any:
        """None if the file is missing."""
        try:
            return json.loads(self.fs.cat_file(self.path))
        except (FileNotFoundError, NotADirectoryError):
            return None
        except ValueError as error:
            raise InputError(f"{self} is damaged: it is not JSON ({error})") from None

    def read_files(self, names: Iterable[str]) -> list[bytes]:
        """The contents of these files of a folder, in one go where the store can."""
        keys = [self.child(name).path for name in names]
        if keys and not any(map(glob.has_magic, keys)):  # cat would take "[1]" for a pattern
            return list(self.fs.cat(keys).values())
        return list(map(self.fs.cat_file, keys))

    def write_json(self, content: Any) -> None:
        """A reader finds the old content or the new, never a part."""
        data = json.dumps(content).encode()
        if self.is_local:
            _replace_file(Path(self.url), data)
            return
        if not self.fs.async_impl:  # object stores have no folders, and s3fs would make a bucket
            self.fs.makedirs(self.parent.path, exist_ok=True)
        self.fs.pipe_file(self.path, data)

    def remove(self) -> None:
        """Delete the file or folder, if it is there."""
        if not self.is_local:
            self._delete(self._keys())
        elif Path(self.url).is_dir() and not Path(self.url).is_symlink():
            shutil.rmtree(self.url)
        else:
            Path(self.url).unlink(missing_ok=True)

    def remove_files(self, names: Iterable[str]) -> None:
        """Delete some of ``files``."""
        path = self.path
        self._delete([f"{path}/{name}" for name in names])

    def check_deletable(self) -> None:
        """Raise unless a file in this folder can be written and deleted again."""
        trial = self.child(f".bigcp-{uuid.uuid4().hex}.trial")
        trial.write_json({})
        trial.remove()

    def _keys(self) -> list[str]:
        """Without the empty keys that some programs put in a bucket to stand for folders."""
        fs, path = self._resolve()
        fs.invalidate_cache()
        return [key for key in fs.find(path) if not key.endswith("/")]

    def _delete(self, keys: list[str]) -> None:
        """s3fs's bulk delete drops the errors of single keys, so only a new listing tells."""
        if not keys:
            return
        fs = self.fs
        if not any(map(glob.has_magic, keys)):  # rm would take "[1]" for a pattern
            with suppress(FileNotFoundError):
                fs.rm(keys)
            keys = self._left(keys)
        try:
            for key in keys:
                with suppress(FileNotFoundError):
                    fs.rm_file(key)
        except PermissionError as error:
            raise PermissionError(f"{self} may not be deleted: {error}") from error
        if keys and self._left(keys):
            raise PermissionError(f"{self} is still there after it was deleted")

    def _left(self, keys: list[str]) -> list[str]:
        listed = set(map(_slashed, self._keys()))
        return sorted(key for key in set(keys) if _slashed(key) in listed)

    def _info(self) -> dict[str, Any]:
        fs, path = self._resolve()
        with _outage_shown():
            return dict(fs.info(path))

    def _parts(self) -> tuple[str, str]:
        if not self.is_http:
            return self.url, ""
        base, mark, query = self.url.partition("?")
        return base.rstrip("/"), mark + query

    def _resolve(self) -> tuple[fsspec.AbstractFileSystem, str]:
        if self.is_local:
            return fsspec.filesystem("file"), self.url
        try:
            return fsspec.core.url_to_fs(self.url, **self.options)
        except ImportError as error:
            extra = _EXTRAS.get(self.protocol)
            way_out = f'pip install "bigcp[{extra}]"' if extra else str(error)
            raise InputError(f"{self.protocol}:// needs a further package: {way_out}") from None
        except (ValueError, TypeError) as error:
            raise InputError(f"cannot use {self}: {redact(str(error), self.options)}") from None


class _LocalFile(io.BufferedReader):
    """Python makes room for all that a read asks for, and parsers ask for what a header claims."""

    def read(self, count: int | None = -1, /) -> bytes:
        if count is not None and count > _READ_AHEAD:
            count = min(count, max(os.fstat(self.fileno()).st_size - self.tell(), 0))
        return super().read(count)


def _from_home(path: str) -> str:
    """A leading ``~name`` is a user's home only if there is one, and no file of that name here."""
    first = Path(path).parts[0] if path.startswith("~") else ""
    home = os.path.expanduser(first)  # noqa: PTH111 (pathlib's raises for an unknown user)
    is_home = first == "~" or (home != first and Path(home).is_dir() and not os.path.lexists(first))
    return home + path[len(first) :] if is_home else path


def _slashed(path: str) -> str:
    """On Windows too, fsspec lists paths with forward slashes."""
    return path.replace("\\", "/")


def _same(path: str, other: str) -> bool:
    return _slashed(path) == _slashed(other)


def is_busy(error: BaseException) -> bool:
    """Whether a store has answered "not now". s3fs turns that into EBUSY."""
    said = (vars(error).get(name) for name in ("status", "status_code", "code"))
    return any(status in _BUSY for status in said) or getattr(error, "errno", 0) == errno.EBUSY


@contextmanager
def _outage_shown() -> Iterator[None]:
    """Over HTTP, fsspec calls every failure a missing file.

    A refusal stays one: that is how buckets and signed URLs answer for a file that is not there.
    """
    try:
        yield
    except FileNotFoundError as error:
        cause = error.__cause__
        from_http = type(cause).__module__.startswith("aiohttp") or isinstance(cause, TimeoutError)
        if cause and from_http and (is_busy(cause) or not hasattr(cause, "status")):
            raise cause from None
        raise


def _replace_file(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
