"""No library writes LIF, so the files are put together here and read back with liffile."""

import struct

import liffile
import numpy as np
import pytest

from bigcp import io
from bigcp.errors import InputError

IDS = {"x": 1, "y": 2, "z": 3, "t": 4, "m": 10}


def image(name, data, letters, hardware="", tags=None, width=None):
    """Each step is 0.5 µm. ``width`` is that of rows that are stored with padding."""
    dimensions, starts = "", [0]
    for letter, length, stride in zip(letters, data.shape, data.strides, strict=True):
        if letter == "c":
            starts = range(0, length * stride, stride)
            continue
        length = width if width and letter == "x" else length
        dimensions += (
            f'<DimensionDescription DimID="{IDS[letter]}" NumberOfElements="{length}" Origin="0" '
            f'Length="{(length - 1) * 5e-7}" Unit="{"" if letter == "m" else "m"}" BitInc="0" '
            f'BytesInc="{stride}"/>'
        )
    channels = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="{tags[at] if tags else 0}" Min="0" Max="1" '
        f'Resolution="{8 * data.itemsize}" NameOfMeasuredQuantity="" Unit="" LUTName="LUT{at}" '
        f'IsLUTInverted="0" BytesInc="{start}" BitInc="0"/>'
        for at, start in enumerate(starts)
    )
    xml = (
        f'<Element Name="{name}"><Data><Image><ImageDescription><Channels>{channels}</Channels>'
        f"<Dimensions>{dimensions}</Dimensions></ImageDescription>"
        f'<Attachment Name="HardwareSetting">{hardware}</Attachment></Image></Data>'
        '<Memory MemoryBlockID="BLOCK"/></Element>'
    )
    return xml, data.tobytes()


def write(path, *images):
    def text(words):
        return struct.pack("<BI", 42, len(words)) + words.encode("utf-16-le")

    elements = "".join(xml.replace("BLOCK", f"B{at}") for at, (xml, _) in enumerate(images))
    header = text(
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Data/>'
        f"<Children>{elements}</Children></Element></LMSDataContainerHeader>"
    )
    content = struct.pack("<II", 112, len(header)) + header
    for at, (_, data) in enumerate(images):
        content += struct.pack("<IIBQ", 112, 18, 42, len(data)) + text(f"B{at}") + data
    path.write_bytes(content)
    return path


@pytest.mark.parametrize(
    ("letters", "dims"),
    [("zcyx", "z channel y x"), ("czyx", "channel z y x"), ("mzyx", "position z y x")],
)
def test_any_order_of_the_axes(tmp_path, values, part, letters, dims):
    data = np.stack([values, values + 300], axis=1)
    path = write(tmp_path / "a.lif", image("cells", data, letters))
    volume = io.open_volume(path)
    assert (volume.name, volume.dims) == ("cells", tuple(dims.split()))
    np.testing.assert_array_equal(volume.values, liffile.imread(path), strict=True)
    np.testing.assert_array_equal(part(volume, slice(2, 4), slice(1, 2)), data[2:4, 1:])
    assert (volume.z.step, volume.x.step, volume.x.units) == (0.5, 0.5, "micrometer")


def test_colours_in_padded_rows(tmp_path, values):
    bgr = np.ascontiguousarray(values[:3].T[:, :16].astype("u1"))
    path = write(tmp_path / "a.lif", image("slide", bgr, "yxc", tags=(3, 2, 1), width=15))
    volume = io.open_volume(path)
    assert list(volume.channel) == ["red", "green", "blue"]
    np.testing.assert_array_equal(volume, bgr[:, :15, ::-1])


def test_two_images_of_one_name_are_told_apart_by_number(tmp_path, values):
    images = [image(name, values + at, "zyx") for at, name in enumerate(["same", "same", "last"])]
    path = write(tmp_path / "a.lif", *images)
    for variable, at in (("0", 0), ("1", 1), ("last", 2)):
        np.testing.assert_array_equal(io.open_volume(path, variable=variable), values + at)
    for variable in (None, "same"):
        with pytest.raises(InputError, match=r"0 'same' \(5, 18, 22\), 1 'same'"):
            io.open_volume(path, variable=variable)


def test_the_channels_of_a_sequential_scan(tmp_path, values):
    def step(detector, line):
        return (
            f'<ATLConfocalSettingDefinition><AotfList><Aotf><LaserLineSetting LaserLine="{line}" '
            'IntensityDev="2"/><LaserLineSetting LaserLine="514" IntensityDev="0"/></Aotf>'
            f'</AotfList><DetectorList><Detector Channel="{detector}" IsActive="1"/>'
            '<Detector Channel="3" IsActive="0"/></DetectorList></ATLConfocalSettingDefinition>'
        )

    hardware = (
        '<ATLConfocalSettingDefinition NumericalAperture="1.4" RefractionIndex="1.518"><Spectro>'
        '<MultiBand Channel="1" LeftWorld="420" RightWorld="480" DyeName="Leica/DAPI"/>'
        '<MultiBand Channel="2" LeftWorld="500" RightWorld="550" DyeName=""/>'
        "</Spectro></ATLConfocalSettingDefinition><LDM_Block_Sequential>"
        f"<LDM_Block_Sequential_List>{step(2, 488)}{step(1, 405)}</LDM_Block_Sequential_List>"
        "</LDM_Block_Sequential>"
    )
    data = np.stack([values, values])
    volume = io.open_volume(write(tmp_path / "a.lif", image("a", data, "czyx", hardware)))
    assert list(volume.channel) == ["LUT0", "DAPI"]
    assert (list(volume.emission_nm), list(volume.excitation_nm)) == ([525, 450], [488, 405])
    assert (volume.numerical_aperture, volume.immersion_index) == (1.4, 1.518)


def test_an_image_never_reads_its_neighbours_bytes(tmp_path, values):
    xml, data = image("short", values, "zyx")
    path = write(tmp_path / "a.lif", (xml, data[:-2]), image("next", values, "zyx"))
    with pytest.raises(InputError, match="damaged"):
        io.open_volume(path, variable="short")
    for cut in (1, len(data) + 10):
        path.write_bytes(path.read_bytes()[:-cut])
        with pytest.raises(InputError, match="truncated"):
            io.open_volume(path, variable="next")
