"""A place that is given as text is read as it was meant, or named in a note."""

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image
from rasterio import Affine

from bigcp import io

PIXELS = np.arange(20, dtype="uint8").reshape(4, 5)
GRIDS = {
    "30.5 0 0 -30.5 515.25 884.75": Affine(30.5, 0, 500, 0, -30.5, 900),
    "24 7 18 -24 521 891.5": Affine(24, 18, 500, 7, -24, 900),
}

pytestmark = pytest.mark.filterwarnings(
    "ignore::PendingDeprecationWarning", "ignore::rasterio.errors.NotGeoreferencedWarning"
)


def saved_grid(folder, name="a.tif"):
    io.save_volume(io.open_volume(folder / name), folder / "b.tif")
    with rasterio.open(folder / "b.tif") as raster:
        return raster.transform


def notes(path, name="b.zarr"):
    return " ".join(io.output_notes(io.open_volume(path), name))


@pytest.mark.parametrize("text", GRIDS)
@pytest.mark.parametrize(
    ("encoding", "mark"), [("ascii", "."), ("ascii", ","), ("utf-8-sig", "."), ("utf-16", ".")]
)
def test_a_world_file_as_editors_leave_it(tmp_path, text, encoding, mark):
    tifffile.imwrite(tmp_path / "a.tif", PIXELS)
    (tmp_path / "a.tfw").write_text(text.replace(" ", "\r\n").replace(".", mark), encoding)
    assert saved_grid(tmp_path).almost_equals(GRIDS[text])


@pytest.mark.parametrize("name", ["A.TFW", "A.tiffw", "A.wld"])
def test_each_name_is_read_as_gdal_reads_it(tmp_path, name):
    tifffile.imwrite(tmp_path / "A.tiff", PIXELS)
    (tmp_path / name).write_text("24\n7\n18\n-24\n521\n891.5\n")
    with rasterio.open(tmp_path / "A.tiff") as raster:
        assert not raster.transform.is_identity
        assert saved_grid(tmp_path, "A.tiff").almost_equals(raster.transform)


def test_the_files_own_tags_come_first(tmp_path):
    own = Affine(2, 0, 10, 0, -2, 20)
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 5, 4, 1, None, own, "uint8") as raster:
        raster.write(PIXELS, 1)
    (tmp_path / "a.tfw").write_text("30\n0\n0\n-30\n515\n885\n")
    assert saved_grid(tmp_path) == own


@pytest.mark.parametrize("text", ["", "30 0 0 -30 515", "30 0 0 -30 n/a 885", "0 0 0 0 515 885"])
def test_a_world_file_with_no_grid_is_named(tmp_path, text):
    tifffile.imwrite(tmp_path / "a.tif", PIXELS)
    (tmp_path / "a.tfw").write_text(text.replace(" ", "\n"))
    assert "x" not in io.open_volume(tmp_path / "a.tif").coords
    assert "the world file a.tfw" in notes(tmp_path / "a.tif")


def test_a_pictures_world_file_is_named(tmp_path):
    Image.fromarray(PIXELS).save(tmp_path / "a.png")
    assert notes(tmp_path / "a.png") == ""
    (tmp_path / "a.pgw").write_text("30\n0\n0\n-30\n515\n885\n")
    assert "the world file" in notes(tmp_path / "a.png")


@pytest.mark.parametrize("key", ["map info", "geo points", "rpc info"])
def test_an_envi_field_that_is_cut_short_is_named(tmp_path, key):
    PIXELS.tofile(tmp_path / "a.img")
    sizes = "samples = 5\nlines = 4\nbands = 1\ndata type = 1"
    (tmp_path / "a.hdr").write_text(f"ENVI\n{sizes}\n{key} = {{1, 1, 500}}\n")
    assert f'"{key}"' in notes(tmp_path / "a.hdr", "b.img")
