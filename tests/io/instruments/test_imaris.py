import h5py
import hdf5plugin
import numpy as np
import pytest

from bigcp import io
from bigcp.errors import InputError


def say(group, **fields):
    for key, value in fields.items():
        group.attrs[key] = np.frombuffer(str(value).encode(), "S1")


@pytest.fixture
def data(values):
    """Eleven time points, since HDF5 lists the tenth before the second."""
    return values + np.arange(22, dtype="u2").reshape(11, 2, 1, 1, 1)


@pytest.fixture
def path(tmp_path, data):
    with h5py.File(tmp_path / "a.ims", "w") as file:
        for level, time, channel in np.ndindex(2, 11, 2):
            stack = data[time, channel, :, :: level + 1, :: level + 1]
            name = f"DataSet/ResolutionLevel {level}/TimePoint {time}/Channel {channel}"
            group, padded = file.create_group(name), np.pad(stack, ((0, 3), (0, 14), (0, 10)))
            group.create_dataset("Data", data=padded, chunks=(4, 16, 16), **hdf5plugin.LZ4())
            say(group, **{f"ImageSize{k}": n for k, n in zip("ZYX", stack.shape, strict=True)})
        info = file.create_group("DataSetInfo")
        image = info.create_group("Image")
        say(image, ExtMin0=10, ExtMax0=21, ExtMin1=0, ExtMax1=9, ExtMin2=0, ExtMax2=10, Unit="um")
        say(image, NumericalAperture=1.4, MicroscopeMode="Spinning Disk Confocal")
        say(info.create_group("Channel 0"), Name="Kern µ", LSMEmissionWavelength="461 nm")
        say(info.create_group("Channel 1"), Name="(name not specified)", LSMEmissionWavelength=0)
        say(info["Channel 1"], RefractionIndexImmersion="1,515")
        stamps = {f"TimePoint{t + 1}": f"2020-01-31 10:{2 * t:02}:00.000" for t in range(11)}
        say(info.create_group("TimeInfo"), **stamps)
    return tmp_path / "a.ims"


def test_values_without_padding_and_labels(path, data, part):
    volume = io.open_volume(path)
    assert volume.dims == ("time", "channel", "z", "y", "x")
    np.testing.assert_array_equal(volume.values, data, strict=True)
    np.testing.assert_array_equal(part(volume, slice(9, 11), slice(1, 2)), data[9:, 1:])
    np.testing.assert_allclose(volume.x[:2], [10.25, 10.75])
    assert (volume.z.step, volume.z.units, volume.time.step) == (2, "micrometer", 120)
    assert list(volume.channel) == ["Kern µ", "channel 1"]
    np.testing.assert_array_equal(volume.emission_nm, [461, np.nan])
    optics = {"numerical_aperture": 1.4, "immersion_index": 1.515, "microscope": "confocal"}
    assert volume.attrs == optics


def test_a_level_or_one_dataset_is_chosen(path, data):
    coarse = io.open_volume(path, variable="1")
    np.testing.assert_array_equal(coarse, data[..., ::2, ::2])
    assert coarse.x.step == 1
    one = io.open_volume(path, variable="DataSet/ResolutionLevel 0/TimePoint 3/Channel 0/Data")
    np.testing.assert_array_equal(one, data[3, 0])
    assert one.emission_nm == 461
    with pytest.raises(InputError, match="level from 0 to 1"):
        io.open_volume(path, variable="2")


def test_it_is_known_by_its_content(path, data):
    assert io.open_volume(path.rename(path.with_suffix(".h5"))).shape == data.shape
    with h5py.File(path, "w") as file:
        file["plain"] = data
    assert io.open_volume(path).name == "plain"


def test_an_absent_channel_is_named(path):
    with h5py.File(path, "r+") as file:
        del file["DataSet/ResolutionLevel 0/TimePoint 10/Channel 1"]
    with pytest.raises(InputError, match="time point 10 lacks channel 1"):
        io.open_volume(path)
