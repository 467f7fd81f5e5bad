"""GeoTIFF, through rasterio."""

from bigcp.io.formats.geotiff.reading import read, read_record
from bigcp.io.formats.geotiff.writing import check, notes, write

__all__ = ["check", "notes", "read", "read_record", "write"]
