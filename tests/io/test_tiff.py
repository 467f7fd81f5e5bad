import numpy as np
import pytest
import tifffile
import xarray as xr
from PIL import Image

from bigcp import io
from bigcp.errors import InputError
from bigcp.io.formats.tiff import write as tiff_write

GREY = {"photometric": "minisblack"}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"byteorder": ">", "bigtiff": True},
        {"compression": "lzw", "predictor": True, "rowsperstrip": 5, "metadata": None},
        {"compression": "zlib", "tile": (16, 16), "byteorder": ">"},
        {"tile": (2, 16, 16), "volumetric": True},
        {"compression": "zlib", "planarconfig": "separate", "rowsperstrip": 7},
    ],
    ids=str,
)
def test_every_layout_and_no_guess_about_the_pages(tmp_path, values, part, options):
    tifffile.imwrite(tmp_path / "a.tif", values, **GREY, **options)
    volume = io.open_volume(tmp_path / "a.tif")
    np.testing.assert_array_equal(volume, values)
    np.testing.assert_array_equal(part(volume, *np.s_[1:4, 6:17, 15:]), values[1:4, 6:17, 15:])
    assert volume.dims[1:] == ("y", "x") and volume.dims[0] in ("dim_0", "z")


@pytest.mark.parametrize("compression", [None, "jpeg"])
def test_colour_pages(tmp_path, values, computed, compression):
    colour = np.stack([values, values // 2, values // 3], -1).astype("uint8")
    tifffile.imwrite(tmp_path / "a.tif", colour, photometric="rgb", compression=compression)
    volume = io.open_volume(tmp_path / "a.tif")
    assert volume.dims == ("dim_0", "y", "x", "channel")
    io.save_volume(computed(volume), tmp_path / "b.tif", dtype="same")
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        assert tiff.pages[0].photometric == 2
        np.testing.assert_array_equal(tiff.asarray(), tifffile.imread(tmp_path / "a.tif"))


def test_three_slices_are_not_written_as_colour(tmp_path, values):
    io.save_volume(xr.DataArray(values[:3]), tmp_path / "a.tif")
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert len(tiff.pages) == 3


def test_pages_appended_one_by_one_are_a_stack(tmp_path, values):
    for plane in values:
        tifffile.imwrite(tmp_path / "a.tif", plane, append=True)
    np.testing.assert_array_equal(io.open_volume(tmp_path / "a.tif"), values)


def test_imagej_comes_back_as_imagej(tmp_path, values, computed):
    hyper = np.stack([values, values + 1])
    said = {"axes": "TZYX", "spacing": 0.3, "unit": "um", "finterval": 2.5, "Info": "a\nb"}
    tifffile.imwrite(tmp_path / "a.tif", hyper, imagej=True, resolution=(8, 4), metadata=said)
    volume = io.open_volume(tmp_path / "a.tif")
    assert [volume[dim].values[1] for dim in ("time", "z", "y", "x")] == [2.5, 0.3, 0.25, 0.125]
    io.save_volume(computed(volume), tmp_path / "b.tif")
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        kept = {"spacing": 0.3, "unit": "micron", "finterval": 2.5, "Info": "a\nb"}
        assert tiff.imagej_metadata.items() >= kept.items()
        assert (tiff.series[0].axes, tiff.pages[0].resolution) == ("TZYX", (8, 4))
        np.testing.assert_array_equal(tiff.asarray(), hyper)


def test_imagej_colour_comes_back_as_imagej_colour(tmp_path, values, computed):
    colour = np.stack([values, values // 2, values // 3], -1).astype("uint8")
    tifffile.imwrite(tmp_path / "a.tif", colour, imagej=True, metadata={"axes": "TYXS"})
    io.save_volume(computed(io.open_volume(tmp_path / "a.tif")), tmp_path / "b.tif", dtype="same")
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        assert tiff.is_imagej and tiff.series[0].axes == "TYXS"
        np.testing.assert_array_equal(tiff.asarray(), colour)


def test_ome_comes_back_as_ome(tmp_path, values, computed):
    hyper = np.stack([values, values + 1])
    channels = {"Name": ["<dapi>", "gfp"], "EmissionWavelength": [461, 509]}
    said = {"PhysicalSizeX": 110, "PhysicalSizeXUnit": "nm", "PhysicalSizeZ": 0.3}
    metadata = {"axes": "CZYX", "Channel": channels, **said}
    tifffile.imwrite(tmp_path / "a.ome.tif", hyper, metadata=metadata)
    io.save_volume(computed(io.open_volume(tmp_path / "a.ome.tif")), tmp_path / "b.tif")
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        pixels = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]
        assert pixels.items() >= said.items() and tiff.series[0].axes == "CZYX"
        assert {key: [each[key] for each in pixels["Channel"]] for key in channels} == channels
        np.testing.assert_array_equal(tiff.asarray(), hyper)


def test_ome_in_several_files(tmp_path, values):
    parts = "".join(
        f'<TiffData FirstZ="{z}" PlaneCount="1"><UUID FileName="{z}.ome.tif">urn:uuid:{z}</UUID>'
        "</TiffData>"
        for z in range(5)
    )
    for z, plane in enumerate(values):
        xml = (
            f'<?xml version="1.0"?><OME UUID="urn:uuid:{z}"><Image ID="Image:0"><Pixels '
            'DimensionOrder="XYZCT" Type="uint16" SizeX="22" SizeY="18" SizeZ="5" SizeC="1" '
            f'SizeT="1">{parts}</Pixels></Image></OME>'
        )
        tifffile.imwrite(tmp_path / f"{z}.ome.tif", plane, description=xml, metadata=None)
    volume = io.open_volume(tmp_path / "0.ome.tif")
    np.testing.assert_array_equal(volume, values)
    assert len(volume.encoding["files"]) == 5
    np.testing.assert_array_equal(io.open_volume(tmp_path), values)
    (tmp_path / "3.ome.tif").unlink()
    with pytest.raises(InputError, match=r"3\.ome\.tif|plane 3"):
        io.open_volume(tmp_path / "0.ome.tif")


def test_several_images_need_a_choice(tmp_path, values):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as tiff:
        for name, image in {"left": values, "right": values + 1}.items():
            tiff.write(image, metadata={"axes": "ZYX", "Name": name})
    with pytest.raises(InputError, match="--variable 0"):
        io.open_volume(tmp_path / "a.ome.tif")
    for variable in ("1", "right"):
        volume = io.open_volume(tmp_path / "a.ome.tif", variable=variable)
        np.testing.assert_array_equal(volume, values + 1)


@pytest.mark.parametrize(("name", "is_bigtiff"), [("a.ome.tif", True), ("a.tif", False)])
def test_past_four_gigabytes(tmp_path, stack, monkeypatch, name, is_bigtiff):
    monkeypatch.setattr(tiff_write, "_CLASSIC_BYTES", 1000)
    io.save_volume(stack, tmp_path / name)
    with tifffile.TiffFile(tmp_path / name) as tiff:
        assert (tiff.is_bigtiff, tiff.is_imagej) == (is_bigtiff, not is_bigtiff)
        np.testing.assert_array_equal(tiff.asarray(), stack)
    xr.testing.assert_allclose(io.open_volume(tmp_path / name), stack)


@pytest.mark.parametrize("suffix", ["tif", "png"])
def test_slices_in_natural_order_and_any_case(tmp_path, values, suffix):
    deep = values * 200
    for name, plane in zip(["z1", "Z2", "z9", "Z10", "z100"], deep, strict=True):
        end = suffix.upper() if name[0] == "Z" else suffix
        Image.fromarray(plane).save(tmp_path / f"{name}.{end}")
    (tmp_path / f"._z1.{suffix}").write_bytes(b"macOS")
    (tmp_path / "notes.txt").write_text("not a slice")
    volume = io.open_volume(tmp_path)
    assert volume.dims == ("dim_0", "y", "x")
    np.testing.assert_array_equal(volume.values, deep, strict=True)


@pytest.mark.parametrize(
    ("stray", "rows", "message"), [("z7", 9, r"differ.*z7.tif"), ("psf", 18, "mixes series")]
)
def test_a_stray_picture_is_not_taken_for_a_slice(tmp_path, values, stray, rows, message):
    for at, plane in enumerate(values):
        tifffile.imwrite(tmp_path / f"z{at}.tif", plane)
    tifffile.imwrite(tmp_path / f"{stray}.tif", values[0, :rows])
    with pytest.raises(InputError, match=message):
        io.open_volume(tmp_path)


def test_sixteen_bit_colour_png_keeps_all_its_bits(tmp_path, values):
    import imagecodecs

    colour = np.ascontiguousarray(values[:3].T * 201)
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(colour))
    np.testing.assert_array_equal(io.open_volume(tmp_path / "a.png"), colour)


def test_imagejs_calibration_is_a_scale(tmp_path, values, computed):
    said = {"axes": "ZYX", "cf": 0, "c0": -1024.0, "c1": 0.5, "vunit": "HU"}
    tifffile.imwrite(tmp_path / "a.tif", values, imagej=True, metadata=said)
    volume = io.open_volume(tmp_path / "a.tif")
    assert volume.units == "HU"
    for name, dtype in {"b.tif": None, "c.tif": "same"}.items():
        io.save_volume(computed(volume), tmp_path / name, dtype=dtype)
        with tifffile.TiffFile(tmp_path / name) as tiff:
            noted = tiff.imagej_metadata
            shown = noted.get("c0", 0) + noted.get("c1", 1) * tiff.asarray()
        np.testing.assert_array_equal(shown, values / 2 - 1024)


@pytest.mark.parametrize("name", ["b.tif", "b.ome.tif"])
def test_white_stays_white(tmp_path, values, computed, name):
    tifffile.imwrite(tmp_path / "a.tif", values, photometric="miniswhite")
    volume = io.open_volume(tmp_path / "a.tif")
    io.save_volume(computed(volume), tmp_path / name)
    with tifffile.TiffFile(tmp_path / name) as tiff:
        assert tiff.pages[0].photometric == 0 and (tiff.asarray() == values).all()
    assert "white" in io.output_notes(volume, tmp_path / "b.nii")[0]


def test_colour_planes_stay_colour(tmp_path, values):
    tifffile.imwrite(tmp_path / "a.tif", values[:3], photometric="rgb", planarconfig="separate")
    io.save_volume(io.open_volume(tmp_path / "a.tif"), tmp_path / "b.tif")
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        assert tiff.pages[0].photometric == 2 and (tiff.asarray() == values[:3]).all()


def test_a_tile_that_was_never_written_is_no_data(tmp_path, values):
    tiles = iter([values[0, :16, :16], None])
    nodata = [(42113, "s", 0, "9999", False)]
    tifffile.imwrite(
        tmp_path / "a.tif",
        tiles,
        shape=(16, 32),
        dtype="u2",
        tile=(16, 16),
        compression="zlib",
        extratags=nodata,
    )
    volume = io.open_volume(tmp_path / "a.tif")
    assert (volume[:, :16] == values[0, :16, :16]).all() and volume[:, 16:].isnull().all()


def test_only_the_tiles_touched_are_read(tmp_path, values, part, monkeypatch):
    tifffile.imwrite(tmp_path / "a.tif", values, tile=(16, 16), compression="zlib", **GREY)
    volume, sizes, read = io.open_volume(tmp_path / "a.tif"), [], tifffile.FileHandle.read
    part(volume)  # the pages' tags are now known
    monkeypatch.setattr(tifffile.FileHandle, "read", lambda f, n: sizes.append(n) or read(f, n))
    part(volume, *np.s_[2:3, 3:9, 17:20])
    monkeypatch.undo()
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert sizes == [tiff.pages[2].databytecounts[1]]


@pytest.mark.parametrize(("name", "unit"), [("a.tif", None), ("a.tif", "mm"), ("a.ome.tif", "mm")])
def test_every_dialect_keeps_wavelengths_dates_and_attributes(tmp_path, values, name, unit):
    coords = {
        "time": np.array(["2020-01-01", "2020-03-05"], "M8[ns]"),
        "wavelength": ("band", [400.5, 410, 431, 500, 900], {"units": "nm"}),
        "bbl": ("band", [1, 1, 0, 1, 1]),
        "x": ("x", 7 - np.arange(22) / 4, {"units": unit} if unit else {}),
    }
    dims = ("time", "band", "y", "x")
    cube = xr.DataArray(np.stack([values, values]), coords, dims, attrs={"lamp": "é\n<1>"})
    assert io.output_notes(cube, tmp_path / name) == []
    io.save_volume(cube, tmp_path / name)
    back = io.open_volume(tmp_path / name, dims=dims)
    xr.testing.assert_equal(back.drop_vars("y", errors="ignore"), cube)
    assert (back.attrs, back.wavelength.units) == (cube.attrs, "nm")


def test_ome_optics_are_read_and_written(tmp_path, values):
    xml = (
        '<?xml version="1.0"?><OME><Instrument ID="Instrument:0">'
        '<Objective ID="Objective:0" LensNA="0.3"/><Objective ID="Objective:1" LensNA="1.4" '
        'Immersion="Oil"/></Instrument><Image ID="Image:0"><ObjectiveSettings ID="Objective:1"/>'
        '<Pixels DimensionOrder="XYZCT" Type="uint16" SizeX="22" SizeY="18" SizeZ="5" SizeC="1" '
        'SizeT="1"><Channel ID="Channel:0" EmissionWavelength="0.52" '
        'EmissionWavelengthUnit="&#181;m" '
        'AcquisitionMode="SpinningDiskConfocal"/><TiffData/></Pixels></Image></OME>'
    )
    tifffile.imwrite(tmp_path / "a.ome.tif", values, description=xml, metadata=None, **GREY)
    volume = io.open_volume(tmp_path / "a.ome.tif").assign_coords(excitation_nm=488.0)
    io.save_volume(volume, tmp_path / "b.ome.tif")
    optics = {"numerical_aperture": 1.4, "immersion_index": 1.515, "microscope": "confocal"}
    assert volume.attrs == io.open_volume(tmp_path / "b.ome.tif").attrs == optics
    with tifffile.TiffFile(tmp_path / "b.ome.tif") as tiff:
        channel = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]["Channel"]
    assert (channel["EmissionWavelength"], channel["ExcitationWavelength"]) == (520, 488)
