"""Each label of a volume is in the output, or named in a note."""

import re

import numpy as np
import pytest
import xarray as xr

from bigcp import io

NAMES = ["a.nc", "a.tif", "a.ome.tif", "geo.tif", "a.img", "a.nii", "a.npy", "a.mkv"]


@pytest.mark.filterwarnings("ignore:.*cannot hold")
@pytest.mark.parametrize("name", NAMES)
def test_kept_or_noted(tmp_path, values, name):
    coords = {
        "wavelength": ("band", [400, 410, 450, 451, 700.5]),
        "bbl": ("band", [1, 0, 1, 1, 1]),
        "exposure": ("band", np.arange(5) / 3),
        "elevation": (("y", "x"), values[0]),
        "station": "north",
        "y": ("y", np.arange(18) / 4),
        "x": ("x", np.arange(22) / 4, {"units": "degrees_east"} if "geo" in name else {}),
    }
    volume = xr.DataArray(values, coords, ("band", "y", "x"), attrs={"operator": "A"})
    noted = set(re.findall(r"\w+", " ".join(io.output_notes(volume, tmp_path / name))))
    io.save_volume(volume, tmp_path / name)
    back = io.open_volume(tmp_path / name)
    for label in [*coords][:6]:
        is_kept = label in back.coords and (back[label].values == volume[label].values).all()
        assert is_kept != (label in noted), label
    assert ("operator" in back.attrs) != ("operator" in noted)


@pytest.mark.parametrize("name", ["a.nc", "a.tif", "a.ome.tif", "a.nii"])
def test_no_note_where_nothing_is_lost(tmp_path, stack, name):
    io.save_volume(stack, tmp_path / name)
    assert (
        io.output_notes(stack, name) == io.output_notes(io.open_volume(tmp_path / name), name) == []
    )
