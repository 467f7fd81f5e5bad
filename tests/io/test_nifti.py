import nibabel as nib
import numpy as np
import pytest

from bigcp import io

AFFINE = np.array([[0, -2, 0, 30], [1.5, 0, 0, -40], [0, 0, 3, 7], [0, 0, 0, 1]])


def write(path, data, kind=nib.Nifti1Image, time="sec"):
    image = kind(data, AFFINE, dtype="int16")
    image.set_qform(AFFINE + np.eye(4, k=3), 1)
    image.header.set_xyzt_units("mm", time)
    image.header["pixdim"][4], image.header["descrip"] = 2.5, b"scan"
    image.header.extensions.append(nib.nifti1.Nifti1Extension(4, b"<afni/>"))
    nib.save(image, path)
    return path


@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image])
@pytest.mark.parametrize(("suffix", "dtype"), [("nii", "same"), ("nii.gz", None)])
def test_nibabel_agrees_both_ways(tmp_path, values, computed, kind, suffix, dtype):
    given = nib.load(write(tmp_path / f"a.{suffix}", np.stack([values, -0.1 * values], -1), kind))
    volume = io.open_volume(tmp_path / f"a.{suffix}")
    assert volume.dims == ("x", "y", "z", "time")
    io.save_volume(computed(volume).transpose(), tmp_path / f"b.{suffix}", dtype=dtype)
    back = nib.load(tmp_path / f"b.{suffix}")
    assert type(back) is kind and back.get_data_dtype() == ("int16" if dtype else "float32")
    np.testing.assert_allclose(back.get_fdata(), given.get_fdata(), rtol=1e-6)
    np.testing.assert_array_equal(back.affine, AFFINE)
    np.testing.assert_allclose(back.get_qform(), given.get_qform(), atol=1e-6)
    for key in ("pixdim", "xyzt_units", "descrip", "sform_code", "qform_code"):
        np.testing.assert_array_equal(back.header[key], given.header[key])
    assert back.header.extensions[0].content == b"<afni/>"


@pytest.mark.parametrize("via", ["b.zarr", "b.nc"])
def test_the_affine_follows_a_crop_and_new_names_through_other_formats(tmp_path, values, via):
    given = nib.load(write(tmp_path / "a.nii", values.astype("int16")))
    volume = io.open_volume(tmp_path / "a.nii", dims="z,y,x")
    io.save_volume(volume[1:, 2::2, ::-1], tmp_path / via)
    io.save_volume(io.open_volume(tmp_path / via), tmp_path / "c.nii")
    # NiBabel 5.3 takes a reversed slice with no start to begin at 0.
    back, expected = nib.load(tmp_path / "c.nii"), given.slicer[1:, 2::2, 21::-1]
    np.testing.assert_array_equal(back.get_fdata(), expected.get_fdata())
    np.testing.assert_allclose(back.affine, expected.affine)


def test_a_fourth_axis_with_no_unit_is_not_called_time(tmp_path, values):
    volume = io.open_volume(write(tmp_path / "a.nii", values[..., None], time="unknown"))
    assert volume.dims == ("x", "y", "z", "dim_3")


def test_a_microscope_stack_keeps_its_voxel_size(tmp_path, stack):
    io.save_volume(stack, tmp_path / "a.nii")
    back = nib.load(tmp_path / "a.nii")
    np.testing.assert_array_equal(back.get_fdata(), stack.T)
    np.testing.assert_allclose(back.header.get_zooms(), (0.11, 0.13, 0.3))
    assert back.header.get_xyzt_units()[0] == "micron"


@pytest.mark.parametrize("kind", [nib.Nifti1Pair, nib.AnalyzeImage])
@pytest.mark.parametrize("name", ["a.hdr", "a.img"])
def test_a_pair_is_not_taken_for_envi(tmp_path, values, kind, name):
    nib.save(kind(values.astype("int16"), AFFINE), tmp_path / "a.img")
    np.testing.assert_array_equal(io.open_volume(tmp_path / name), values)


def test_an_analyze_pair_takes_its_orientation_from_the_mat_file(tmp_path, values):
    affine = np.array([[0, 2, 0, -7], [3, 0, 0, 5], [0, 0, -1.5, 9], [0, 0, 0, 1]])
    nib.save(nib.Spm2AnalyzeImage(values.astype("f4"), affine), tmp_path / "a.img")
    io.save_volume(io.open_volume(tmp_path / "a.hdr"), tmp_path / "b.nii")
    written = nib.load(tmp_path / "b.nii")
    for found in (nib.load(tmp_path / "a.img").affine, written.get_sform(), written.get_qform()):
        np.testing.assert_allclose(found, affine, atol=1e-3)


@pytest.mark.parametrize(
    "flaw",
    [{"pixdim": [0, 2, 3, 4] * 2}, {"pixdim": [1, -2, 0, 4] * 2}, {"sform_code": 77}],
    ids=str,
)
def test_flaws_that_nibabel_mends_are_mended(tmp_path, values, flaw):
    image = nib.Nifti1Image(values, None)
    image.set_qform(np.diag([2, 3, 4, 1]), 1)
    data = image.to_bytes()
    header = nib.Nifti1Header(data[:348])
    for key, value in flaw.items():
        header[key] = value
    (tmp_path / "a.nii").write_bytes(header.binaryblock + data[348:])
    io.save_volume(io.open_volume(tmp_path / "a.nii"), tmp_path / "b.nii")
    np.testing.assert_allclose(*(nib.load(tmp_path / name).affine for name in ("a.nii", "b.nii")))
