"""The passes over a volume that restore it: one for each channel, or one for all its colours."""

from dataclasses import dataclass

import dask.array as da

from bigcp.chunked import blocks
from bigcp.chunked.job import BlockJob
from bigcp.chunked.regions import Region
from bigcp.chunked.source import Source


@dataclass(frozen=True)
class Pass:
    source: Source
    job: BlockJob
    channel: int  # the first of those that it restores

    def lazy(self) -> list[da.Array]:
        return self._each(blocks.lazy(self.source, self.job))

    def part(self, region: Region) -> list[da.Array]:
        """One region, at a cost that the rest of the volume does not add to."""
        return self._each(blocks.one(self.source, self.job, region))

    def _each(self, restored: da.Array) -> list[da.Array]:
        return list(restored) if self.job.channels > 1 else [restored]
