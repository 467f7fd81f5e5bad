import gc
import io
import threading
import weakref

import h5py
import numpy as np
import pytest

from bigcp.io import collector
from bigcp.io.formats import hdf5
from bigcp.location import Location


class Loop:
    """Garbage that only the collector frees."""

    def __init__(self, held=None):
        self.itself, self.held = self, held


def test_an_io_thread_that_meets_h5pys_garbage_does_not_block(tmp_path, values, monkeypatch):
    with h5py.File(tmp_path / "a.h5", "w") as own:
        datasets, blocked = [own.create_dataset("a", data=values)], []

    def fetch():
        Loop(datasets.pop())
        [Loop() for _ in range(20 * gc.get_threshold()[0])]

    class Remote(io.BytesIO):
        def readinto(self, buffer):
            if datasets:
                (thread := threading.Thread(target=fetch)).start()
                thread.join(20)
                blocked.append(thread.is_alive())
            return super().readinto(buffer)

    monkeypatch.setattr(Location, "open", lambda _: Remote((tmp_path / "a.h5").read_bytes()))
    with hdf5.opened(Location.of("memory://a.h5")) as handle:
        np.testing.assert_array_equal(handle["a"], values)
    assert blocked == [False]
    assert gc.isenabled()


def test_garbage_does_not_pile_up_while_readers_overlap():
    with collector.paused():
        with collector.paused():
            garbage = weakref.ref(Loop())
        assert garbage() is None
        assert not gc.isenabled()
    assert gc.isenabled()


@pytest.mark.parametrize("switch", [gc.disable, gc.enable])
def test_a_failed_read_leaves_the_collector_as_it_was(switch):
    switch()
    try:
        with pytest.raises(KeyError), collector.paused():
            raise KeyError
        assert gc.isenabled() == (switch is gc.enable)
    finally:
        gc.enable()
