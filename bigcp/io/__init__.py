"""Files in, files out: a reader and a writer for each format, behind two functions."""

from bigcp.io.cf import decoded
from bigcp.io.copying import copy_folder
from bigcp.io.formats.zarr.write import (
    ZarrWriter,
    create_zarr,
    finish_zarr,
    update_record,
    zarr_writer,
)
from bigcp.io.opening import (
    open_as_read,
    open_plate,
    open_variables,
    open_volume,
    read_record,
    renamed,
)
from bigcp.io.saving import (
    check_writable,
    is_zarr_path,
    output_files,
    output_notes,
    save_volume,
    video_pieces,
    write_volume,
)

__all__ = [
    "ZarrWriter",
    "check_writable",
    "copy_folder",
    "create_zarr",
    "decoded",
    "finish_zarr",
    "is_zarr_path",
    "open_as_read",
    "open_plate",
    "open_variables",
    "open_volume",
    "output_files",
    "output_notes",
    "read_record",
    "renamed",
    "save_volume",
    "update_record",
    "video_pieces",
    "write_volume",
    "zarr_writer",
]
