"""A video is restored a run of frames at a time, and each run is encoded while the next is solved.

Once a run is encoded its blocks are erased, so the store never holds much more than two runs.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import xarray as xr

from bigcp import progress
from bigcp.chunked import blocks, resources
from bigcp.chunked.plan import DEPTH_UNIT, Plan
from bigcp.chunked.regions import Region
from bigcp.chunked.threads import InterruptiblePool
from bigcp.jobs.passes import Pass
from bigcp.jobs.resume import marks

if TYPE_CHECKING:
    from bigcp.io.formats.video.pieces import Pieces

BLOCKS_PER_THREAD = 6  # in a run: at its end, some threads wait for the others


@dataclass(frozen=True)
class StreamingEncoder:
    pieces: "Pieces"
    plan: Plan
    writer: marks.BlockWriter

    def write_missing(self, passes: Sequence[Pass]) -> None:
        """The last run stays in the store, to be encoded straight into the output."""
        writers = [replace(self.writer, channel=one.channel) for one in passes]
        self.pieces.drop_strays()
        first, done = self.pieces.end(), set(self.writer.done.names())
        runs = [
            (span, regions, [[r for r in regions if w.mark(r) not in done] for w in writers])
            for span, regions in self._runs(first)
        ]
        left = sum(len(regions) for *_, each in runs for regions in each)
        name = "Writing" if passes[0].job is marks.COPY else "Restoring"
        name = marks.resumed(name, left, self.plan.tasks * len(passes))
        with progress.stage(name, left) as advance, InterruptiblePool(1) as encoder:
            encoding: Future[None] | None = None
            for span, whole, each in runs:
                for one, writer, regions in zip(passes, writers, each, strict=True):
                    blocks.run_some(one.source, one.job, regions, writer, advance)
                if encoding:
                    encoding.result()
                if span is not runs[-1][0]:
                    names = [writer.mark(region) for writer in writers for region in whole]
                    encoding = encoder.submit(self._encode, span, names)

    def _runs(self, first: int) -> Iterator[tuple[slice, list[Region]]]:
        """Frames of the output from the ``first`` on, and the blocks that hold them."""
        layout, slabs = self.writer.layout, defaultdict(list)
        length = layout.shape[-3]
        for region in marks.regions(self.plan, layout):
            slabs[length - region[-3].start if layout.descending else region[-3].stop].append(
                region
            )
        enough, regions = BLOCKS_PER_THREAD * resources.available().threads, []
        for stop in sorted(stop for stop in slabs if stop > first):
            regions += slabs[stop]
            if len(regions) >= enough or stop == length:
                yield slice(first, stop), regions
                first, regions = stop, []

    def _encode(self, span: slice, done: Sequence[str]) -> None:
        store, layout = self.writer.write, self.writer.layout
        values, axis = store.open(store.array), layout.order.index(str(layout.axes[0]))
        depth, ordered = min(values.chunks[axis], DEPTH_UNIT), self.pieces.encoding.ordered
        spans = [
            slice(at, min(at + depth, span.stop)) for at in range(span.start, span.stop, depth)
        ]
        front = (slice(None),) * axis

        def part(frames: slice) -> xr.DataArray:
            stored = xr.Variable(layout.order, values[*front, frames])
            stored = stored.squeeze([dim for dim in layout.order if dim not in ordered.dims])
            return ordered[frames].copy(data=stored.transpose(*ordered.dims).data, deep=False)

        self.pieces.add(span, map(part, spans))
        marks.check_lock(self.writer.lock)
        self.writer.done.remove_files(done)  # should the piece be lost, they are restored again
        for frames in spans:  # zarr deletes a chunk that holds only its fill value
            values.with_config({"write_empty_chunks": False})[*front, frames] = values.fill_value
