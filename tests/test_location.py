import pickle
import pwd
from pathlib import Path, PureWindowsPath

import pytest
from fsspec.implementations.local import LocalFileSystem

from bigcp.location import Location
from bigcp.redaction import redact


@pytest.mark.parametrize(
    ("url", "sibling"),
    [
        ("memory://a", "memory://b"),
        ("s3://bucket/a/", "s3://bucket/b"),
        ("https://host/a?sig=x/y", "https://host/b?sig=x/y"),
    ],
)
def test_a_sibling_stays_in_its_store(url, sibling):
    assert Location.of(url).sibling("b").url == sibling


@pytest.mark.parametrize("root", [None, "memory://patterns"])
def test_a_name_is_never_taken_for_a_pattern(root, tmp_path):
    folder = Location.of(root or tmp_path)
    for name in ("a[1]", "a1"):
        folder.child(name).child("file.json").write_json(name)
    folder.child("a[1]").remove()
    assert folder.child("a[1]").child("file.json").read_json() is None
    assert folder.child("a1").child("file.json").read_json() == "a1"
    folder.remove()


def test_options_travel_but_do_not_print():
    place = pickle.loads(pickle.dumps(Location.of("s3://bucket/a", {"secret": "hunter2"})))
    assert (repr(place), place.options["secret"]) == ("s3://bucket/a", "hunter2")


def test_keys_in_the_environment_are_blanked_but_not_inside_names(monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "hunter2")
    assert (
        redact("bad key hunter2 for s3://hunter2-data/a") == "bad key *** for s3://hunter2-data/a"
    )


def test_a_tilde_means_a_home_only_where_there_is_one(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    assert Location.of("~/a.npy").url == str(tmp_path / "home" / "a.npy")
    for name in ("~scan.npy", "~$lock/a.npy", "a/~"):
        assert Location.of(name).url == str(tmp_path / name)
    user = next(user for user in pwd.getpwall() if Path(user.pw_dir).is_dir())
    theirs = f"~{user.pw_name}/a.npy"
    assert Location.of(theirs).url == str(Path(user.pw_dir, "a.npy"))
    Path(theirs).parent.mkdir()
    assert Location.of(theirs).url == str(tmp_path / theirs)


@pytest.mark.parametrize("folder", [r"C:\data\plate.zarr", r"\\host\share\plate.zarr"])
def test_windows_lists_with_other_slashes_than_it_names(folder, monkeypatch):
    listed = [PureWindowsPath(folder, "labels", "zarr.json").as_posix()]
    monkeypatch.setattr(LocalFileSystem, "find", lambda *_: listed)
    assert Location(folder).files() == ["labels/zarr.json"]
    monkeypatch.setattr(LocalFileSystem, "ls", lambda *_, detail: listed)
    assert Location(rf"{folder}\labels\zarr.json").names() == []
