"""A plate goes in and a plate comes out, in one job that can be resumed."""

import json
import shutil
import zipfile
from dataclasses import replace

import numpy as np
import pytest
import zarr

import bigcp
from bigcp import io
from bigcp.cli import main
from bigcp.errors import InputError
from bigcp.jobs.channels import Work
from bigcp.jobs.output import Output
from bigcp.jobs.plates import notes as plate_notes
from bigcp.jobs.request import Request
from bigcp.jobs.resume.job import Job
from bigcp.jobs.stored import load_result

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")
SHAPES = {"A/1/0": (2, 24, 24), "A/1/1": (2, 24, 24), "B/2/0": (3, 20, 28)}


def describe(group, **ome):
    if group.metadata.zarr_format == 3:
        group.attrs["ome"] = {"version": "0.5", **ome}
    else:
        for key, content in ome.items():
            is_list = isinstance(content, list)
            versioned = {"version": "0.4"} | (content[0] if is_list else content)
            group.attrs[key] = [versioned] if is_list else versioned


def make_plate(path, shapes=SHAPES, version=3):
    """With zarr alone. Each field has its own level, so that a mix-up shows."""
    root, wells = zarr.open_group(path, mode="w", zarr_format=version), {}
    for number, (name, shape) in enumerate(shapes.items()):
        field = root.create_group(name)
        values = np.random.default_rng(number).normal(100 * (number + 1), 5, shape).astype("u2")
        field.create_array("0", data=values, dimension_names=[*"zyx"] if version == 3 else None)
        scale = {"type": "scale", "scale": [2.0, 0.5, 0.5]}
        axes = [{"name": dim, "type": "space", "unit": "micrometer"} for dim in "zyx"]
        levels = [{"path": "0", "coordinateTransformations": [scale]}]
        describe(field, multiscales=[{"axes": axes, "datasets": levels}])
        wells.setdefault(name[:3], []).append({"path": name[4:], "acquisition": 7})
    for well, images in wells.items():
        describe(root[well], well={"images": images})
    plate = {
        "name": "screen",
        "acquisitions": [{"id": 7}],
        "rows": [{"name": "A"}, {"name": "B"}],
        "columns": [{"name": "1"}, {"name": "2"}],
        "wells": [
            {"path": well, "rowIndex": "AB".index(well[0]), "columnIndex": int(well[2]) - 1}
            for well in wells
        ],
    }
    describe(root, plate=plate)
    return path


def ome(path, member=""):
    attrs = zarr.open_group(path, path=member, mode="r").attrs
    return attrs.get("ome", attrs)


@pytest.fixture
def plate(tmp_path):
    return make_plate(tmp_path / "in.zarr")


@pytest.fixture
def assert_restored(quick):
    def check(out, plate):
        for name in SHAPES:
            alone = bigcp.deconvolve(bigcp.open_volume(plate, variable=name), **quick)
            found = bigcp.open_volume(out, variable=name)
            np.testing.assert_allclose(found, alone.restored, rtol=1e-5)

    return check


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.filterwarnings("ignore:'version' field")  # 0.5 has it beside the plate
def test_the_result_is_a_valid_plate_of_restored_fields(version, tmp_path, quick, assert_restored):
    plate, out = make_plate(tmp_path / "in.zarr", version=version), tmp_path / "out.zarr"
    result = bigcp.deconvolve(plate, out=out, **quick)
    assert_restored(out, plate)
    assert ome(out)["plate"] == ome(plate)["plate"]
    assert ome(out, "A/1")["well"] == ome(plate, "A/1")["well"]
    assert result.restored.shape == SHAPES["A/1/0"]
    assert "3 fields" in str(result.notes)
    assert sorted(tmp_path.iterdir()) == [plate, out]
    assert load_result(out).notes == result.notes
    assert load_result(out / "B/2/0").restored.shape == SHAPES["B/2/0"]
    models = pytest.importorskip(f"ome_zarr_models.v0{version + 2}")
    wells = models.HCS.from_zarr(zarr.open_group(out, mode="r")).well_groups
    assert [len(well.members) for well in wells] == [2, 1]


def test_labels_are_copied_and_all_else_is_told(plate, tmp_path, quick):
    root, out = zarr.open_group(plate), tmp_path / "out.zarr"
    root.create_array("B/2/0/labels/nuclei/0", data=np.arange(6, dtype="u4"))
    root["B/2/0"].attrs["stage"] = {"x": 12.5}
    root.create_group("OME")
    del root["A/1/1"]
    (plate / "B/zarr.json").unlink()  # as some programs leave a row
    notes = " ".join(bigcp.deconvolve(plate, out=out, **quick).notes)
    written = zarr.open_group(out, mode="r")
    assert written["B/2/0/labels/nuclei/0"][:].tolist() == list(range(6))
    assert written["B/2/0"].attrs["stage"] == {"x": 12.5}
    assert [image["path"] for image in ome(out, "A/1")["well"]["images"]] == ["0"]
    for words in ("the input: B/2/0/labels.", "lacks: OME.", "omits them: A/1/1."):
        assert words in notes


def test_a_stopped_plate_goes_on_where_it_was(
    plate, tmp_path, quick, interrupt, watch, snapshot, assert_restored
):
    out = tmp_path / "out.zarr"
    interrupt(plate, "Restoring", 2, out=out, **quick)
    first = {path: path.stat().st_mtime_ns for path in snapshot(out / "A/1/0")}
    for path in (out, out / "A/1/1"):
        with pytest.raises(InputError, match="unfinished"):
            bigcp.open_volume(path)
    with pytest.raises(InputError, match=r"different job: alpha was 0\.002"):
        bigcp.deconvolve(plate, out=out, **quick | {"alpha": 1})
    with watch() as seen:
        bigcp.deconvolve(plate, out=out, **quick)
    assert seen.count("Restoring") == 1
    assert {path: path.stat().st_mtime_ns for path in first} == first
    assert_restored(out, plate)


def test_a_finished_field_whose_input_has_changed_is_done_again(
    plate, tmp_path, quick, interrupt, assert_restored
):
    out = tmp_path / "out.zarr"
    interrupt(plate, "Fields", 1, out=out, **quick)
    zarr.open_array(plate / "A/1/0/0")[0] = 900
    with pytest.raises(InputError, match=r"field A/1/0.*input has changed"):
        bigcp.deconvolve(plate, out=out, **quick)
    bigcp.deconvolve(plate, out=out, overwrite=True, **quick)
    assert_restored(out, plate)


def test_only_overwrite_replaces_a_plate_and_leaves_none_of_it(plate, tmp_path, quick, snapshot):
    out, small = tmp_path / "out.zarr", make_plate(tmp_path / "b.zarr", {"A/2/0": (2, 16, 16)})
    bigcp.deconvolve(plate, out=out, **quick)
    before = snapshot(tmp_path)
    for place, options, words in [
        (out, {}, "exists; pass --overwrite"),
        (plate / "B/9.zarr", {"overwrite": True}, "lies inside the input"),
        (small, {"overwrite": True}, "not an output of bigcp"),
        (tmp_path / "out.tif", {}, "plate of 3 fields.*--variable A/1/0"),
    ]:
        with pytest.raises(InputError, match=words):
            bigcp.deconvolve(plate, out=place, **options, **quick)
    with pytest.raises(InputError, match=r"field A/1/0: support z=3"):
        bigcp.deconvolve(plate, out=out, overwrite=True, support={"z": 3})
    with pytest.raises(InputError, match=r"field B/2/0: support y=21"):
        bigcp.deconvolve(plate, out=out, overwrite=True, support={"y": 21})
    with pytest.raises(InputError, match="a kernel for each field"):
        bigcp.restore(np.ones((2, 8, 8)), out)
    assert snapshot(tmp_path) == before
    bigcp.deconvolve(small, out=out, overwrite=True, **quick)
    assert [str(path.relative_to(out)) for path in out.glob("?/?")] == ["A/2"]


def test_the_fields_notes_are_gathered_and_bounded(plate):
    found = {f"A/1/{n}": ["All have it.", f"Only {n}.", *["Odd."] * (n % 2)] for n in range(40)}
    notes = plate_notes.describe(replace(io.open_plate(plate), fields=list(found)), [], found)
    assert notes[1] == "In A/1/1, A/1/3, A/1/5, A/1/7, A/1/9 and 15 more: Odd."
    assert (len(notes), notes[-1]) == (14, "The fields' own reports show 28 more notes.")


def test_a_wells_path_cannot_lead_out_of_the_plate(plate, tmp_path, quick):
    describe(zarr.open_group(plate), plate={"wells": [{"path": "../in.zarr"}]})
    with pytest.raises(InputError, match="no well's path"):
        bigcp.deconvolve(plate, out=tmp_path / "out.zarr", **quick)


def test_from_a_zip_file_to_another_store(plate, tmp_path, quick, assert_restored):
    with zipfile.ZipFile(tmp_path / "in.zarr.zip", "w") as archive:
        for path in filter(lambda path: path.is_file(), plate.rglob("*")):
            archive.write(path, path.relative_to(plate))
    out = f"memory://{tmp_path.name}/out.zarr"
    bigcp.deconvolve(tmp_path / "in.zarr.zip", out=out, **quick)
    assert_restored(out, plate)


def test_a_job_that_took_the_only_field_for_an_image_resumes(tmp_path, quick, watch):
    plate, out = make_plate(tmp_path / "in.zarr", {"A/1/0": (2, 16, 16)}), tmp_path / "out.zarr"

    def stop():
        raise KeyboardInterrupt

    job = Job(Work.of(bigcp.open_volume(plate), Request(**quick)), Output(out))
    with pytest.raises(KeyboardInterrupt), watch("Restoring", 0, stop):
        job.run()
    bigcp.deconvolve(plate, out=out, **quick)
    assert "multiscales" in ome(out)


def test_the_command_line(plate, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("psf.npy", np.ones((1, 3, 3)))

    def said(line):
        assert main([*line.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    options = "--kernel psf.npy --noise 5 --alpha 1 --dtype same"
    assert said("info in.zarr")["fields"] == list(SHAPES)
    assert said(f"deconvolve in.zarr out.zarr {options}")["fields"] == list(SHAPES)
    assert zarr.open_array("out.zarr/B/2/0/0").dtype == "u2"
    assert "fields" not in said(f"deconvolve in.zarr one.zarr --variable B/2/0 {options}")
    np.testing.assert_array_equal(zarr.open("one.zarr/0"), zarr.open("out.zarr/B/2/0/0"))


def test_a_real_plate(shared, tmp_path, quick):
    plate = shutil.copytree(shared / "formats/plates/hcs_v0.5.ome.zarr", tmp_path / "in.zarr")
    bigcp.deconvolve(plate, out=tmp_path / "out.zarr", **quick)
    assert ome(tmp_path / "out.zarr") == ome(plate)
    assert zarr.open_array(tmp_path / "out.zarr/A/1/0/0").shape == (1, 2, 4, 8, 8)
