import numpy as np
import pytest
import xarray as xr

from bigcp import Optics
from bigcp.cli.arguments import parser
from bigcp.errors import InputError
from bigcp.kernel.optics import microscopes, stated
from bigcp.labels import Layout
from bigcp.numerics.psf.diffraction import Lens

BARE = xr.DataArray(np.zeros((2, 4, 8, 8)), dims=("channel", "z", "y", "x"))
STEPS = {"z": 0.3, "y": 0.1, "x": 0.1}
LABELLED = BARE.assign_coords(
    **{
        dim: (dim, step * np.arange(BARE.sizes[dim]), {"units": "µm"})
        for dim, step in STEPS.items()
    },
    emission_nm=("channel", [461, 520]),
    excitation_nm=("channel", [405, 488]),
).assign_attrs(numerical_aperture=1.2, immersion_index=1.33, microscope="confocal")


def resolved(optics, volume):
    return microscopes(optics, volume, Layout.of(volume))[0]


def test_the_numbers_come_from_the_labels():
    blue, green = resolved(Optics(), LABELLED)
    assert (blue.lens, blue.voxel) == (Lens(1.2, 461, 1.33, 1.33, 405), (300, 100, 100))
    assert resolved(Optics(), LABELLED.isel(channel=1)) == (green,)


def test_what_is_given_wins():
    optics = Optics(na=1.1, wavelength_nm=600, sample=1.4, confocal=False, voxel_nm=(200, 50, 50))
    blue, green = resolved(optics, LABELLED)
    assert blue == green
    assert (blue.lens, blue.voxel) == (Lens(1.1, 600, 1.33, 1.4), (200, 50, 50))


def test_a_film_gets_the_plane_of_focus():
    film = BARE.isel(channel=0).rename(z="time")
    [microscope] = resolved(Optics(0.5, 520, voxel_nm=(300, 300)), film)
    assert [taps.shape[0] for taps in microscope.kernels(film.shape)] == [1]


@pytest.mark.parametrize(
    ("given", "volume", "words"),
    [
        ({}, BARE, "numerical aperture.*na=1.4"),
        ({"na": 1.4}, BARE, "wavelength"),
        ({"na": 1.4, "wavelength_nm": 520}, BARE, "voxel size along z, y, x"),
        ({"wavelength_nm": 0.52}, LABELLED, "from 200 to 2000 nanometres"),
        ({"wavelength_nm": (450, 520, 600)}, LABELLED, "3 wavelengths and the volume 2"),
        ({"na": 1.4}, LABELLED, "higher index than immersion=1.33"),
        ({"na": "high"}, LABELLED, "na='high'"),
        ({"na": float("nan")}, LABELLED, "na=nan"),
        ({"voxel_nm": 100}, LABELLED, "one for each axis"),
        ({"confocal": "no"}, LABELLED, "True or False"),
    ],
)
def test_bad_optics_are_refused(given, volume, words):
    with pytest.raises(InputError, match=words):
        resolved(Optics(**given), volume)


@pytest.mark.parametrize(
    "optics", [Optics(), Optics(1.4, (461, 520), None, 1.33, False, (9, 8, 7))]
)
def test_the_flag_reads_what_a_record_states(optics):
    arguments = parser().parse_args(["info", "in.tif", "--optics", stated(optics)])
    assert Optics(**arguments.optics) == optics
