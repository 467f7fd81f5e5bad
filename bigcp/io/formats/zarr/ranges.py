"""Parts of a shard, from stores that take byte ranges badly.

Zarr asks for a shard's index as "the last n bytes". Azure has no such request: adlfs sends a
negative offset, and its web endpoint answers with the whole file. A plain web server may ignore any
range.
"""

import asyncio
from collections.abc import Iterable
from typing import Any

from fsspec.asyn import AsyncFileSystem
from zarr.abc.store import ByteRequest, RangeByteRequest, SuffixByteRequest
from zarr.storage import FsspecStore


class AbsoluteRangeStore(FsspecStore):
    """Counts every range from the start of the file."""

    async def get(self, key: str, prototype: Any, byte_range: ByteRequest | None = None) -> Any:
        if isinstance(byte_range, SuffixByteRequest):
            size = await _size(self.fs, f"{self.path.rstrip('/')}/{key}")
            if not size:  # the plain request tells a missing shard from a refused one
                whole = await super().get(key, prototype)
                return None if whole is None else whole[-byte_range.suffix :]
            byte_range = RangeByteRequest(max(size - byte_range.suffix, 0), size)
        found = await super().get(key, prototype, byte_range)
        if found is not None and isinstance(byte_range, RangeByteRequest):
            is_whole = len(found) > byte_range.end - byte_range.start
            return found[byte_range.start : byte_range.end] if is_whole else found
        return found

    async def get_partial_values(
        self, prototype: Any, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Any]:
        return await asyncio.gather(*(self.get(key, prototype, part) for key, part in key_ranges))


async def _size(fs: AsyncFileSystem, path: str) -> int | None:
    try:
        return (await fs._info(path))["size"]  # fsspec's documented name for the coroutine
    except FileNotFoundError:
        return None
