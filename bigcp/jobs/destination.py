"""The output of a resumable job. Blocks go to a zarr store: the output, or one beside it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import dask.array as da
import xarray as xr

from bigcp import io, progress
from bigcp.chunked.plan import DEPTH_UNIT
from bigcp.errors import InputError
from bigcp.io import readings
from bigcp.io.dataset.stack import variables_of
from bigcp.io.formats.zarr.stores import MARKERS
from bigcp.io.packing import Packing
from bigcp.io.record import stamped
from bigcp.jobs import stored
from bigcp.jobs.channels import Work
from bigcp.jobs.guards import check_apart
from bigcp.jobs.output import Output
from bigcp.jobs.records import read_record
from bigcp.jobs.resume.ledger import Ledger
from bigcp.jobs.totals import limits_of
from bigcp.location import Location

if TYPE_CHECKING:
    from bigcp.io.formats.video.pieces import Pieces

ROOT_FILES = (*MARKERS, ".zattrs")


@dataclass(frozen=True, eq=False)
class Destination:
    work: Work
    output: Output

    @cached_property
    def is_zarr(self) -> bool:
        """Whether the blocks go straight to the output. A Dataset is put together at the end."""
        return io.is_zarr_path(self.output.format_name) and not variables_of(self.work.volume)

    @cached_property
    def store(self) -> Location:
        """Where the blocks go."""
        return self.output.location if self.is_zarr else Ledger(self.output.work_folder).scratch

    @cached_property
    def pieces(self) -> "Pieces | None":
        """If the output is a video, whose frames are encoded as soon as they are restored."""
        folder = Ledger(self.output.work_folder).pieces
        pieces = io.video_pieces(self._like, self.output.format_name, self.output.dtype, folder)
        if pieces is None or pieces.encoding.packing.missing:
            return None
        return pieces if pieces.encoding.ordered.dims[0] == self.work.layout.axes[0] else None

    def check_free(self, protected: Sequence[Location]) -> None:
        """Refuse an output that would harm an input, or anyone else's file."""
        output = self.output
        place = output.location
        if not place.is_local and place.protocol != "memory" and "/" not in place.path.strip("/"):
            raise InputError(
                f"{place} is a whole bucket; name a place in it, as in {place}/out.zarr"
            )
        files = io.output_files(output.path, output.storage_options)
        check_apart([*files, output.work_folder, output.sidecar, output.tables], protected)
        # What save_volume wrote has a record but no job, and may be someone's raw data.
        if any(map(_is_taken, files)) and "job" not in (read_record(output) or {}):
            raise InputError(
                f"{next(filter(_is_taken, files))} exists and is not an output of bigcp "
                "deconvolve, so not even --overwrite replaces it; choose another output, or "
                "remove it yourself"
            )

    def check_holds(self) -> None:
        """Refuse an output that cannot hold the result."""
        output = self.output
        output.encoder.check(output.format_name)
        io.check_writable(
            self._like,
            output.path,
            dtype=output.dtype,
            overwrite=True,
            storage_options=output.storage_options,
        )

    @property
    def limits(self) -> xr.Variable | None:
        """The range of the output's type, outside which values are clipped."""
        like, dtype = self._like, self.output.dtype
        video = io.video_pieces(like, self.output.format_name, dtype, self.store)
        packing = video.encoding.packing if video else Packing.for_output(like, dtype)
        return limits_of(like, packing, dtype)

    def notes(self) -> list[str]:
        """What the output cannot hold."""
        notes = io.output_notes(self._like, self.output.format_name, dtype=self.output.dtype)
        if readings.of(self.work.volume) < readings.CURRENT:
            notes.append(
                "An earlier release began this job, and it was finished with the input read as it "
                "was then. This release reads it more exactly: run it again with --overwrite."
            )
        return notes

    def create(self, job_id: str, chunks: Sequence[int] | None = None) -> None:
        """An empty, unfinished store, with ``chunks`` given over (*batch, n0, n1, n2)."""
        layout, volume = self.work.layout, self._store_like
        sizes = dict(zip((*layout.batch, *layout.axes), chunks or layout.shape, strict=True))
        if chunks and self.pieces:  # the encoder reads whole frames, a few at a time
            sizes[layout.axes[0]] = min(chunks[-3], DEPTH_UNIT)
        if chunks is None:  # a stand-in, which is made again: it needs no large coordinate
            volume = volume.drop_vars([name for name, c in volume.coords.items() if c.chunks])
        self.discard()
        io.create_zarr(
            volume,
            self.store.url,
            chunks=[sizes.get(dim, 1) for dim in layout.order],
            dtype=self._store_dtype,
            storage_options=self.store.options,
            record={"job": job_id},
            is_scratch=not self.is_zarr,
        )

    def discard(self) -> None:
        discard(self.store)

    def owner(self) -> str | None:
        """The job whose blocks the store holds."""
        return (io.read_record(self.store.url, self.store.options) or {}).get("job")

    def writer(self) -> io.ZarrWriter:
        return io.zarr_writer(
            self._store_like,
            self.store.url,
            dtype=self._store_dtype,
            storage_options=self.store.options,
        )

    def finish(self, record: dict[str, Any]) -> None:
        with progress.stage("Finishing"):
            io.finish_zarr(self.writer(), record if self.is_zarr else None)
        if not self.is_zarr:
            self._export(record)

    def restored(self) -> xr.DataArray:
        return stored.restored_at(self.output, self.work.volume)

    def _export(self, record: dict[str, Any]) -> None:
        output, options = self.output, self.output.storage_options
        values = io.open_volume(self.store.url, storage_options=self.store.options).data
        pieces = self.pieces
        with _claimed(output.sidecar, record["job"]):
            io.write_volume(
                self._like.copy(data=values, deep=False),
                output.path,
                dtype=output.dtype,
                overwrite=True,
                storage_options=options,
                record=record,
                pieces=pieces.folder if pieces else None,
            )
        if "estimates" in (io.read_record(output.path, options) or {}):
            output.sidecar.remove()
        else:
            size = output.location.size()
            output.sidecar.write_json(stamped({**record, "bytes": size}, complete=True))

    @cached_property
    def _like(self) -> xr.DataArray:
        """The result's labels and type, with no values."""
        layout, volume = self.work.layout, self.work.volume
        empty = da.empty(layout.shape, dtype=self.work.sources[0].dtype, chunks=-1)
        like = self.work.join([empty] * layout.channels)
        like.encoding.setdefault("dtype", volume.dtype)  # what "same" stands for
        return self.output.encoder.applied(like)

    @cached_property
    def _store_like(self) -> xr.DataArray:
        return self._like if self.is_zarr else xr.DataArray(self._like.data).rename("restored")

    @property
    def _store_dtype(self) -> Any:
        if self.pieces:
            return self.pieces.encoding.packing.dtype
        return self.output.dtype if self.is_zarr else None


def discard(store: Location) -> None:
    """Empty a store. At any moment, what is left is whole, or marked as ours and as unfinished."""
    record = io.read_record(store.url, store.options) or {}
    whole = store.files() if record.get("complete") and not store.is_local else None
    if record:
        io.update_record(store.url, {"complete": False}, store.options)
    try:
        for name in sorted(store.names(), key=lambda name: (name in ROOT_FILES, name)):
            store.child(name).remove()
    except PermissionError:
        if whole and whole == store.files():
            io.update_record(store.url, {"complete": True}, store.options)
        raise


@contextmanager
def _claimed(sidecar: Location, job_id: str) -> Iterator[None]:
    """Tells a rerun that the file is ours, should we be killed before its record is stored."""
    earlier = sidecar.read_json()
    sidecar.write_json(stamped({"job": job_id}, complete=False))
    try:
        yield
    except BaseException:
        with suppress(Exception):
            if earlier is None:
                sidecar.remove()
            else:
                sidecar.write_json(earlier)
        raise


def _is_taken(place: Location) -> bool:
    return place.exists() and (place.is_file() or bool(place.names()))
