import threading
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import pytest

import bigcp
from bigcp.errors import InputError, RunError
from bigcp.jobs.resume import lock
from bigcp.location import Location

OUT = Location.of("out.zarr")


@pytest.fixture
def folder(tmp_path):
    with dask.config.set({"bigcp.lease-seconds": 1}):
        yield Location.of(tmp_path)


def test_of_runs_that_start_together_one_wins(folder):
    start, end = threading.Barrier(2), threading.Barrier(2)

    def contend(_):
        start.wait()
        try:
            with lock.locked(folder, OUT):
                end.wait(60)
                return "won"
        except InputError as error:
            end.wait(60)
            return str(error)[:11]

    with ThreadPoolExecutor(2) as pool:
        assert sorted(pool.map(contend, range(2))) == ["another run", "won"]
    assert folder.names() == []


def test_a_lock_from_another_machine_holds_only_while_it_is_renewed(folder, monkeypatch):
    monkeypatch.setattr(lock, "_machine", lambda: threading.current_thread().name)
    with lock.locked(folder, OUT) as theirs:
        # From now on the lock's owner is the thread that renews it: another "machine".
        while (left := theirs.read_json())["machine"] == threading.current_thread().name:
            pass
        with pytest.raises(InputError, match="another run"), lock.locked(folder, OUT):
            pass
    theirs.write_json(left)
    with lock.locked(folder, OUT) as ours:
        # A renewal may have its draft there too.
        assert [name for name in folder.names() if name.endswith(".json")] == [ours.name]


def test_a_second_run_leaves_the_first_alone(source, tmp_path, watch, assert_undisturbed):
    def second():
        with pytest.raises(InputError, match=r"another run \(process \d+"):
            bigcp.deconvolve(source, out=tmp_path / "out.zarr", overwrite=True, rank=2)

    with watch("Restoring", 1, second):
        bigcp.deconvolve(source, out=tmp_path / "out.zarr")
    assert_undisturbed(tmp_path / "out.zarr")


def test_a_run_that_lost_its_lock_stops(source, tmp_path, quick, watch):
    def take_over():
        next(tmp_path.glob("*/locks/[0-9a-f]*.json")).unlink()

    with pytest.raises(RunError, match="taken the output over"), watch("Restoring", 1, take_over):
        bigcp.deconvolve(source, out=tmp_path / "out.zarr", **quick)


def test_a_slow_renewal_leaves_no_lock_behind(folder, monkeypatch):
    write, began, landed = Location.write_json, threading.Event(), threading.Event()

    def slowly(file, content):
        began.set()
        time.sleep(2.3)
        write(file, content)
        landed.set()

    with dask.config.set({"bigcp.lease-seconds": 5}), lock.locked(folder, OUT):
        monkeypatch.setattr(Location, "write_json", slowly)
        assert began.wait(60)
    assert landed.wait(60)
    assert folder.names() == []


def test_a_finished_run_takes_its_lock_back_through_a_fault(folder, monkeypatch):
    remove, faults = Location.remove, [ConnectionResetError()]

    def fail_once(file):
        if faults:
            raise faults.pop()
        remove(file)

    with lock.locked(folder, OUT):
        monkeypatch.setattr(Location, "remove", fail_once)
    assert folder.names() == []
