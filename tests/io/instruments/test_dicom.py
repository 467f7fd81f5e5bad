import shutil
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
import pytest
from pydicom import uid
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.fileset import FileSet
from pydicom.pixels import apply_rescale
from scipy.spatial.transform import Rotation

from bigcp import io
from bigcp.errors import InputError
from bigcp.location import Location

ALONG_ROW, ALONG_COLUMN, NORMAL = Rotation.from_rotvec([0.3, 1.2, -0.4]).as_matrix().T
CORNER = np.array([-30.0, 12.0, 45.0])
SHIPPED = Path(pydicom.__file__).parent / "data" / "test_files"


def dataset(**fields):
    made = Dataset()
    for key, value in fields.items():
        setattr(made, key, np.round(value, 6).tolist() if isinstance(value, np.ndarray) else value)
    return made


def picture(pixels, **fields):
    usual = {"SeriesInstanceUID": "1.2.3", "SOPClassUID": uid.MRImageStorage, "Modality": "MR"}
    made = dataset(**usual | fields)
    made.file_meta = FileMetaDataset()
    made.set_pixel_data(pixels, "MONOCHROME2", 16)
    return made


def series(values, step=2.5 * NORMAL, **fields):
    """Oblique slices of oblong pixels, numbered against their order in space."""
    plane = {"ImageOrientationPatient": np.r_[ALONG_ROW, ALONG_COLUMN], "PixelSpacing": [0.8, 0.5]}
    return [
        picture(
            pixels, ImagePositionPatient=CORNER + z * step, InstanceNumber=9 - z, **plane | fields
        )
        for z, pixels in enumerate(values)
    ]


def write(folder, slices, name="IM{}"):
    folder.mkdir(exist_ok=True)
    for at, made in zip(np.random.default_rng(1).permutation(len(slices)), slices, strict=True):
        made.save_as(folder / name.format(at), enforce_file_format=True)
    return folder


def test_slices_are_ordered_by_their_place(tmp_path, values, part):
    write(tmp_path, series(values, SeriesDescription="T1", RescaleSlope=2, RescaleIntercept=-1024))
    (tmp_path / "README.txt").write_text("no slice")
    (tmp_path / "preview.png").write_bytes(b"")
    shutil.copy(tmp_path / "IM1", tmp_path / "IM1 copy")
    shutil.copy(SHIPPED / "test-SR.dcm", tmp_path)
    volume = io.open_volume(tmp_path)
    assert (volume.name, volume.dims) == ("T1", ("z", "y", "x"))
    np.testing.assert_array_equal(volume, 2.0 * values - 1024)
    np.testing.assert_array_equal(part(volume, slice(1, 3)), 2.0 * values[1:3] - 1024)
    assert [volume[dim].step for dim in "zyx"] == pytest.approx([2.5, 0.8, 0.5])
    assert (volume.encoding["dtype"], volume.encoding["scale_factor"]) == ("uint16", 2)


def test_each_slice_has_its_own_slope(tmp_path, values):
    slices = series(values)
    for z, made in enumerate(slices):
        made.RescaleSlope, made.RescaleIntercept = 0.25 * (z + 1), -z
    expected = [apply_rescale(made.pixel_array, made) for made in slices]
    np.testing.assert_array_equal(io.open_volume(write(tmp_path, slices)), expected)


@pytest.mark.parametrize("step", [2.5 * NORMAL, -2.5 * NORMAL, 2.5 * NORMAL + 0.7 * ALONG_COLUMN])
@pytest.mark.parametrize("through", [None, "a.zarr", "a.nc"])
def test_in_nifti_each_voxel_lies_where_it_lay_in_the_patient(tmp_path, values, step, through):
    numbered = np.arange(values.size, dtype="u2").reshape(values.shape)
    volume = io.open_volume(write(tmp_path / "in", series(numbered, step)))
    if through:
        io.save_volume(volume, tmp_path / through)
        volume = io.open_volume(tmp_path / through)
    io.save_volume(volume[1:, 2::3, :0:-1], tmp_path / "a.nii")
    image = nib.load(tmp_path / "a.nii")
    z, row, column = np.unravel_index(np.asarray(image.dataobj).reshape(-1, 1), values.shape)
    in_patient = CORNER + z * step + 0.8 * row * ALONG_COLUMN + 0.5 * column * ALONG_ROW
    indices = np.indices(image.shape).reshape(3, -1).T
    affines = [image.get_sform(coded=True)[0], image.get_qform(coded=True)[0]]
    assert (affines[1] is None) == (abs(step @ ALONG_COLUMN) > 0.1)  # a qform has no shear
    for affine in affines[: 1 + (affines[1] is not None)]:
        found = nib.affines.apply_affine(affine, indices) * [-1, -1, 1]
        np.testing.assert_allclose(found, in_patient, atol=1e-3)


def test_repeats_are_time_and_echoes_are_channels(tmp_path, values):
    data = values + 300 * np.arange(6, dtype="u2").reshape(3, 2, 1, 1, 1)
    slices = [
        made
        for t, echo in np.ndindex(3, 2)
        for made in series(
            data[t, echo], EchoTime=10 + echo, AcquisitionNumber=t, AcquisitionTime=f"12000{2 * t}"
        )
    ]
    volume = io.open_volume(write(tmp_path / "in", slices))
    assert volume.dims == ("time", "channel", "z", "y", "x")
    np.testing.assert_array_equal(volume, data)
    assert (list(volume.channel), volume.time.step) == (["TE 10 ms", "TE 11 ms"], 2)
    io.save_volume(volume, tmp_path / "a.nii")
    np.testing.assert_array_equal(
        nib.load(tmp_path / "a.nii").dataobj, data.transpose(4, 3, 2, 0, 1)
    )


def test_the_frames_of_an_enhanced_file(tmp_path, values):
    places = np.random.default_rng(0).permutation(list(np.ndindex(2, 5)))
    groups = [
        dataset(
            PlanePositionSequence=[dataset(ImagePositionPatient=CORNER + 3 * z * NORMAL)],
            FrameContentSequence=[dataset(TemporalPositionIndex=int(t) + 1)],
            PixelValueTransformationSequence=[dataset(RescaleSlope=int(t) + 1, RescaleIntercept=0)],
        )
        for t, z in places
    ]
    shared = dataset(
        PlaneOrientationSequence=[dataset(ImageOrientationPatient=np.r_[ALONG_ROW, ALONG_COLUMN])],
        PixelMeasuresSequence=[dataset(PixelSpacing=[0.8, 0.5])],
    )
    made = picture(
        values[places[:, 1]],
        PerFrameFunctionalGroupsSequence=groups,
        SharedFunctionalGroupsSequence=[shared],
    )
    made.compress(uid.RLELossless)
    volume = io.open_volume(write(tmp_path, [made]) / "IM0")
    assert volume.dims == ("time", "z", "y", "x")
    np.testing.assert_array_equal(volume, [values, 2 * values])
    assert [volume[dim].step for dim in "zyx"] == pytest.approx([3, 0.8, 0.5])


def test_a_film_and_slices_with_no_place(tmp_path, values):
    film = io.open_volume(write(tmp_path / "a", [picture(values, FrameTime=40)]))
    assert (film.dims, film.time.step) == (("time", "y", "x"), pytest.approx(0.04))
    slices = [picture(pixels, InstanceNumber=8 + z) for z, pixels in enumerate(values)]
    volume = io.open_volume(write(tmp_path / "b", slices))
    assert volume.dims == ("dim_0", "y", "x")
    np.testing.assert_array_equal([film, volume], [values, values])
    with pytest.raises(InputError, match="instance number 9, and the next 11"):
        io.open_volume(write(tmp_path / "c", slices[:2] + slices[3:]))


def test_a_series_is_chosen_from_a_disc(tmp_path, values):
    study = {"PatientID": "0", "StudyInstanceUID": "1.2", "StudyID": "1", "StudyTime": "1200"}
    study |= {"StudyDate": "20200131"}
    disc = FileSet()
    for number, name in ((10, "T2"), (9, "T1")):
        own = {"SeriesInstanceUID": f"1.{number}", "SeriesNumber": number}
        for made in series(values + number, SeriesDescription=name, **study | own):
            disc.add(made)
    disc.write(tmp_path)
    with pytest.raises(InputError, match=r"0 'T1' \(5, 18, 22\), 1 'T2'.*--variable"):
        io.open_volume(tmp_path)
    np.testing.assert_array_equal(io.open_volume(tmp_path, variable="T2"), values + 10)
    with pytest.raises(InputError, match="pass the folder"):
        io.open_volume(tmp_path / "DICOMDIR")


def test_a_localiser_is_no_slice_of_the_stack(tmp_path, values):
    across = series(values[:1], ImageOrientationPatient=np.r_[NORMAL, ALONG_COLUMN])
    with pytest.raises(InputError, match=r"0 \(5, 18, 22\), 1 \(18, 22\)"):
        io.open_volume(write(tmp_path, series(values) + across))


def test_missing_slices_are_named(tmp_path, values):
    slices = series(values)
    with pytest.raises(InputError, match=r"missing.*IM\d and .*IM\d are 5 mm apart.*2.5 mm"):
        io.open_volume(write(tmp_path / "a", slices[:2] + slices[3:]))
    with pytest.raises(InputError, match=r"missing.*has 2.*has 1"):
        io.open_volume(write(tmp_path / "b", slices + series(values[:4], AcquisitionNumber=2)))
    slices[2].ImagePositionPatient = np.round(CORNER + 5 * NORMAL + 0.4 * ALONG_ROW, 6).tolist()
    with pytest.raises(InputError, match="no straight stack"):
        io.open_volume(write(tmp_path / "c", slices))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("is_compressed", [False, True])
def test_a_cut_file_is_never_passed_over(tmp_path, values, is_compressed):
    slices = series(values)
    for made in slices if is_compressed else ():
        made.compress(uid.RLELossless)
    last = write(tmp_path, slices[:-1]) / "IM9"
    slices[-1].save_as(last, enforce_file_format=True)
    data = last.read_bytes()
    for length in (0, 60, *range(132, len(data) - 8, 37)):
        last.write_bytes(data[:length])
        with pytest.raises(InputError, match=r"IM9 is (truncated|damaged)"):
            io.open_volume(tmp_path)


def test_a_siemens_mosaic_is_refused(tmp_path, values):
    with pytest.raises(InputError, match=r"mosaic.*dcm2niix"):
        io.open_volume(write(tmp_path, series(values, ImageType=["ORIGINAL", "MOSAIC"])))


@pytest.mark.parametrize(
    "name",
    "CT_small MR_small_implicit MR_small_bigendian MR_small_RLE MR_small_jp2klossless "  # noqa: SIM905
    "MR_small_jpeg_ls_lossless MR_small_padded SC_rgb_jpeg_gdcm SC_rgb_rle_2frame image_dfl "
    "SC_ybr_full_422_uncompressed examples_ybr_color".split(),
)
def test_each_encoding_among_pydicoms_own_files(name):
    with warnings.catch_warnings(action="ignore"):
        file = pydicom.dcmread(SHIPPED / f"{name}.dcm")
        expected = apply_rescale(file.pixel_array, file)
        np.testing.assert_array_equal(io.open_volume(SHIPPED / f"{name}.dcm").squeeze(), expected)


def test_a_dose_grid():
    file, volume = pydicom.dcmread(SHIPPED / "rtdose.dcm"), io.open_volume(SHIPPED / "rtdose.dcm")
    np.testing.assert_allclose(volume, file.pixel_array * float(file.DoseGridScaling))
    np.testing.assert_allclose(volume.z, file.GridFrameOffsetVector)


def test_old_files_have_no_preamble(tmp_path, values):
    for z, made in enumerate(series(values)):
        made.file_meta = FileMetaDataset()
        made.save_as(tmp_path / f"I.00{z}", implicit_vr=True, little_endian=True)
    np.testing.assert_array_equal(io.open_volume(tmp_path), values)


def repeats(folder, said, shuffled=True):
    """Three slices of each volume. A pixel is its volume's place in ``said``."""
    slices = [
        made
        for n, fields in enumerate(said)
        for made in series(np.full((3, 4, 4), n, "u2"), **fields)
    ]
    numbers = np.random.default_rng(2).permutation(len(slices)) if shuffled else range(len(slices))
    for number, made in zip(numbers, slices, strict=True):
        made.InstanceNumber = int(number) + 1
    return io.open_volume(write(folder, slices))


@pytest.mark.parametrize(
    "said",
    [
        [{"TriggerTime": 40 * n} for n in range(4)],
        [{"NominalPercentageOfCardiacPhase": 25 * n} for n in range(4)],
        [{"FrameReferenceTime": 3e4 * n} for n in range(4)],
        [{"AcquisitionTime": time} for time in ("235958", "235959.5", "000001", "000002.5")],
        # Perfusion is triggered in each beat. A cine's phases are gathered from many beats.
        [{"AcquisitionTime": f"10000{n}", "TriggerTime": 300 - 20 * n} for n in range(4)],
        [
            {"AcquisitionTime": f"10000{4 - n}", "TriggerTime": 40 * n, "CardiacNumberOfImages": 4}
            for n in range(4)
        ],
    ],
    ids=["cine", "phase", "dynamic", "midnight", "perfusion", "gathered"],
)
def test_repeats_follow_time_and_not_their_numbers(tmp_path, said):
    assert repeats(tmp_path, said).values[..., 0, 0].tolist() == [[n] * 3 for n in range(4)]


def test_an_earlier_releases_job_gets_the_order_that_it_began_with(tmp_path):
    volume = repeats(tmp_path, [{"TriggerTime": t} for t in (80, 0, 40)], shuffled=False)
    assert volume.values[:, 0, 0, 0].tolist() == [1, 2, 0]
    assert io.open_as_read(Location.of(tmp_path), None, 2).values[:, 0, 0, 0].tolist() == [0, 1, 2]


@pytest.mark.parametrize("syntax", [uid.ImplicitVRLittleEndian, uid.ExplicitVRLittleEndian])
def test_philips_keeps_the_b_value_in_a_field_of_its_own(tmp_path, syntax):
    slices = [made for b in (0, 800) for made in series(np.full((2, 4, 4), b, "u2"))]
    for number, made in zip((1, 4, 3, 2), slices, strict=True):
        made.InstanceNumber, made.file_meta.TransferSyntaxUID = number, syntax
        block = made.private_block(0x2001, "Philips Imaging DD 001", create=True)
        block.add_new(0x03, "FL", float(made.pixel_array[0, 0]))
    assert io.open_volume(write(tmp_path, slices)).values[..., 0, 0].tolist() == [
        [0, 0],
        [800, 800],
    ]


def test_a_trigger_that_only_jitters_orders_nothing(tmp_path):
    volume = repeats(tmp_path, [{"TriggerTime": t} for t in (302, 300, 303, 301)], shuffled=False)
    assert volume.values[:, 0, 0, 0].tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("shuffled", [False, True])
def test_each_volume_has_one_b_value_and_direction(tmp_path, shuffled):
    scan = [(1000, [0, 1, 0]), (0, [0, 0, 0]), (1000, [1, 0, 0]), (500, [1, 0, 0])]
    said = [{"DiffusionBValue": b, "DiffusionGradientOrientation": way} for b, way in scan]
    volume = repeats(tmp_path, said, shuffled)
    order = volume.values[:, 0, 0, 0].tolist()
    assert (volume == volume[:, 0]).all() and sorted(order) == [0, 1, 2, 3]
    assert volume.b_value.values.tolist() == [scan[n][0] for n in order]
    assert order[:2] == ([1, 3] if shuffled else [0, 1])


@pytest.mark.parametrize("step", [4.0, -4.0])
@pytest.mark.parametrize("slots", [1, 2])
def test_spect_lies_where_its_detector_says(tmp_path, step, slots):
    pixels = np.zeros((slots * 5, 6, 7), "u2")
    pixels[-4, 2, 3] = 9  # in the second slice
    plane = np.r_[ALONG_ROW, ALONG_COLUMN]
    picture(
        pixels,
        SOPClassUID=uid.NuclearMedicineImageStorage,
        PixelSpacing=[3, 2],
        SpacingBetweenSlices=step,
        SliceVector=[1, 2, 3, 4, 5] * slots,
        TimeSlotVector=np.repeat(np.arange(slots) + 1, 5).tolist(),
        DetectorInformationSequence=[
            dataset(ImageOrientationPatient=plane, ImagePositionPatient=CORNER)
        ],
    ).save_as(tmp_path / "a.dcm", enforce_file_format=True)
    io.save_volume(io.open_volume(tmp_path / "a.dcm"), tmp_path / "a.nii")
    image = nib.load(tmp_path / "a.nii")
    (found,) = np.argwhere(image.get_fdata())
    expected = CORNER + 3 * 2 * ALONG_ROW + 2 * 3 * ALONG_COLUMN + step * NORMAL
    place = nib.affines.apply_affine(image.affine, found[:3])
    np.testing.assert_allclose(place * [-1, -1, 1], expected, atol=1e-3)
    assert found[3:].tolist() == [1] * (slots - 1)
