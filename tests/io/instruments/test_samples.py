"""Instruments' own files, against their libraries and through the whole product."""

import json
import struct

import czifile
import h5py
import liffile
import mrcfile
import nd2
import nibabel as nib
import numpy as np
import pydicom
import pytest
from distributed import Client

import bigcp
from bigcp import io
from bigcp.cli import main
from bigcp.errors import InputError

SAMPLES = {
    "nd2/cluster.nd2": None,
    "nd2/example-zstack.nd2": None,
    "czi/CellDivision_T3_Z5_CH2_X240_Y170.czi": None,
    "lif/LeicaLASX_wavelength-sweep_example.lif": "x_y_z_t_lambdaEmi",
    "imaris/PyramidalCell.ims": None,
    "mrc/EMD-3001.map": None,
    "dicom/dicom_series_ge_epi": None,
    "dicom/philips_enhanced_fieldmap.dcm": None,
}
ND2, _, CZI, LIF, IMARIS, MRC, SERIES, ENHANCED = SAMPLES


@pytest.fixture
def folder(shared):
    return shared / "formats"


@pytest.fixture
def sample(folder):
    return lambda name: io.open_volume(folder / name, variable=SAMPLES[name])


def steps(volume, dims="zyx"):
    return pytest.approx([volume[dim].step for dim in dims], rel=1e-3)


def test_nd2(folder, sample):
    volume = sample(ND2)
    np.testing.assert_array_equal(volume.values, nd2.imread(folder / ND2), strict=True)
    assert volume.dims == ("time", "z", "channel", "y", "x")
    assert steps(volume, ["time", "z", "x"]) == [10.65, 0.5, 0.1678]
    assert volume.sel(channel="5-FAM/pH 9.0").emission_nm == 525
    optics = {"numerical_aperture": 0.95, "immersion_index": 1.0, "microscope": "confocal"}
    assert volume.attrs == optics


def test_an_nd2_that_was_stopped_early(folder, tmp_path):
    key = "uiSequenceCount\0".encode("utf-16-le")
    data = (folder / ND2).read_bytes()
    stopped = data.replace(key + struct.pack("<I", 30), key + struct.pack("<I", 14))
    (tmp_path / "a.nd2").write_bytes(stopped)
    expected = nd2.imread(folder / ND2)[:2].astype("f4")
    expected[1, 4:] = np.nan
    np.testing.assert_array_equal(io.open_volume(tmp_path / "a.nd2"), expected)


def test_czi(folder, sample):
    volume = sample(CZI)
    np.testing.assert_array_equal(volume, czifile.imread(folder / CZI).squeeze())
    assert steps(volume, ["time", "z", "x"]) == [60.075, 0.32, 0.09058]
    assert (list(volume.emission_nm), list(volume.excitation_nm)) == ([568, 517], [553, 493])
    optics = {"numerical_aperture": 1.2, "immersion_index": 1.33, "microscope": "widefield"}
    assert volume.attrs == optics


def test_lif(folder, sample):
    volume = sample(LIF)
    np.testing.assert_array_equal(volume, liffile.imread(folder / LIF, image=2))
    assert volume.dims == ("time", "band", "z", "y", "x")
    assert steps(volume, ["band", "z", "x"]) == [5, 0.5002, 0.1048]
    assert (volume.numerical_aperture, volume.immersion_index) == (1.3, 1.46)


def test_imaris_and_mrc(folder, sample):
    with h5py.File(folder / IMARIS) as file:
        padded = file["DataSet/ResolutionLevel 0/TimePoint 0/Channel 0/Data"]
        np.testing.assert_array_equal(sample(IMARIS), padded[:69, :254, :255])
    assert steps(sample(IMARIS)) == [0.3012, 0.2282, 0.2273]
    with mrcfile.open(folder / MRC) as file:
        np.testing.assert_array_equal(sample(MRC), file.data)
        assert steps(sample(MRC), "xyz") == list(file.voxel_size.item())


def test_dicom(folder, sample):
    slices = [pydicom.dcmread(path).pixel_array for path in sorted((folder / SERIES).iterdir())]
    np.testing.assert_array_equal(sample(SERIES), slices)
    magnitude, field = pydicom.dcmread(folder / ENHANCED).pixel_array.reshape(2, 32, 64, 64)
    expected = [magnitude * 1.27985347985347, field * 0.24420024420024 - 500]
    np.testing.assert_allclose(sample(ENHANCED), expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:The DICOM readers")
def test_dicom_to_nifti_agrees_with_nibabels_own_reading(folder, tmp_path):
    from nibabel.nicom.dicomwrappers import wrapper_from_file

    path = folder / "dicom" / "siemens_enhanced_xa10.dcm"
    assert main(["deconvolve", str(path), str(tmp_path / "a.nii.gz")]) == 0
    theirs = wrapper_from_file(path)
    expected = nib.Nifti1Image(theirs.get_data(), np.diag([-1, -1, 1, 1]) @ theirs.affine)
    ours, expected = map(nib.as_closest_canonical, (nib.load(tmp_path / "a.nii.gz"), expected))
    np.testing.assert_allclose(ours.affine, expected.affine, atol=1e-3)
    assert np.corrcoef(ours.get_fdata().ravel(), expected.get_fdata().ravel())[0, 1] > 0.95


@pytest.mark.parametrize("name", SAMPLES)
def test_info(folder, sample, capsys, name):
    chosen = ["--variable", SAMPLES[name]] if SAMPLES[name] else []
    assert main(["info", str(folder / name), "--json", *chosen]) == 0
    said = json.loads(capsys.readouterr().out)
    assert said["sizes"] == dict(sample(name).sizes)
    assert set(said["voxel_size_m"]) == set("zyx")


@pytest.mark.parametrize("output", ["a.zarr", "a.nc", "a.ome.tif"])
@pytest.mark.parametrize("name", list(SAMPLES)[:3])
def test_the_optics_are_saved(sample, tmp_path, name, output):
    volume = sample(name)
    io.save_volume(volume, tmp_path / output)
    back = io.open_volume(tmp_path / output)
    np.testing.assert_array_equal(back, volume)
    for key in ("channel", "emission_nm", "excitation_nm"):
        np.testing.assert_array_equal(back[key], volume[key])
    assert volume.attrs.items() <= back.attrs.items()


def test_worker_processes_read_each_from_a_bucket(folder, sample, tmp_path):
    from moto.server import ThreadedMotoServer
    from s3fs import S3FileSystem

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    options = {"endpoint_url": endpoint, "key": "testing", "secret": "testing"}
    bucket = S3FileSystem(**options)
    bucket.mkdir("instruments")
    known = {"kernel": np.ones((1, 3, 3)), "noise": 1.0, "alpha": 0.1}
    try:
        with Client(n_workers=1, threads_per_worker=2, dashboard_address=None, host="127.0.0.1"):
            for name, variable in SAMPLES.items():
                bucket.put(str(folder / name), f"instruments/{name}", recursive=True)
                url, local = f"s3://instruments/{name}", sample(name)
                remote = io.open_volume(url, variable=variable, storage_options=options)
                np.testing.assert_array_equal(remote, local.compute(scheduler="sync"), name)
            result = bigcp.deconvolve(remote[:, :4], out=tmp_path / "a.zarr", **known)
            assert result.restored.channel.equals(local.channel)
    finally:
        server.stop()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", sorted(set(SAMPLES) - {SERIES}))
def test_a_cut_file_is_refused_on_opening(folder, tmp_path, name):
    data, cut = (folder / name).read_bytes(), tmp_path / name.rpartition("/")[2]
    for share in (0.001, 0.3, 0.9):
        cut.write_bytes(data[: int(share * len(data))])
        with pytest.raises(InputError, match=r"truncated|damaged"):
            io.open_volume(cut, variable=SAMPLES[name])
