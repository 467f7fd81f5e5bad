import os
import threading
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pytest

from bigcp.chunked import chunk_cache
from bigcp.chunked.readers import StoreReader

PART = (slice(1, 3), slice(2, 5), slice(0, 3))


@pytest.fixture(autouse=True)
def own_cache(monkeypatch):
    monkeypatch.setattr(chunk_cache, "_cache", chunk_cache._ChunkCache())


def chunk(key):
    return np.random.default_rng(key).random((3, 5 + key % 3, 4))


def take(key, decoded):
    def decode():
        decoded.append(key)
        return chunk(key)

    np.testing.assert_array_equal(chunk_cache.take(key, decode, PART), chunk(key)[PART])


def test_threads_that_want_one_chunk_decode_it_once():
    decoded = []
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda n: take(n // 8, decoded), range(80)))
    assert sorted(decoded) == list(range(10))


def test_a_small_cache_forgets_the_oldest_and_never_mixes_chunks_up():
    keys, decoded = np.random.default_rng(0).integers(9, size=600).tolist(), []
    with dask.config.set({"bigcp.shelf-bytes": 2500}), ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda key: take(key, decoded), keys))
    assert 100 < len(decoded) < 500
    assert os.fstat(chunk_cache._cache._file.fileno()).st_size <= 2500


def test_without_a_disk_it_only_decodes_again(tmp_path):
    decoded = []
    with dask.config.set({"temporary-directory": str(tmp_path / "absent")}):
        take(1, decoded)
        take(1, decoded)
    assert decoded == [1, 1]


def test_it_leaves_no_file(tmp_path):
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        take(1, [])
    assert chunk_cache._cache._file
    assert not list(tmp_path.iterdir())


def test_a_reader_goes_on_with_other_chunks_while_one_is_being_decoded():
    values = np.random.default_rng(0).random((24, 16, 16), np.float32)
    began, went_on = threading.Event(), threading.Event()

    class Planes:
        shape, dtype = values.shape, values.dtype

        def __getitem__(self, place):
            if place[0].start:
                went_on.set()
            else:
                began.set()
                assert went_on.wait(30)
            return values[place]

    reader, region = StoreReader(Planes(), (1, 16, 16), values.dtype), np.s_[0:24, 0:4, 4:8]
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(reader.read, region)
        began.wait(30)
        np.testing.assert_array_equal(reader.read(region), values[region])
        np.testing.assert_array_equal(first.result(), values[region])
