import pickle
from collections import Counter

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st

from bigcp.chunked import readers
from bigcp.chunked.regions import tiles
from bigcp.chunked.source import Source

VALUES = np.random.default_rng(0).random((9, 14, 12), np.float32)
WHOLE = (slice(None),) * 3


class Watched:
    """An array-like that remembers what it was asked for."""

    def __init__(self, values, chunks):
        self.values, self.chunks, self.requests = values, chunks, []
        self.shape, self.dtype, self.ndim = values.shape, values.dtype, values.ndim

    def __getitem__(self, region):
        self.requests.append(region)
        return self.values[region]

    def to_dask(self):
        return da.from_array(self, self.chunks, name=False, meta=self.values[:0, :0, :0])


def stored(chunks=(2, 5, 12)):
    return da.from_zarr(zarr.array(VALUES, chunks=chunks))


KINDS = {
    "ndarray": (lambda: VALUES, False),
    "chunks in memory": (lambda: da.from_array(VALUES, chunks=5), False),
    "persisted, then changed": (lambda: stored().persist() * 1, False),
    "a global reduction": (lambda: (a := stored((1, 2, 6))) + 0 * a.mean(), False),
    "zarr": (stored, True),
    "inlined zarr": (lambda: da.from_zarr(zarr.array(VALUES), inline_array=True), True),
    "flipped and transposed": (lambda: stored()[::-1].T.T[::-1] * 1, True),
    "one channel": (lambda: da.stack([stored() + 1, stored()])[1], True),
}


def spans(length):
    ends = st.lists(st.integers(0, length), min_size=2, max_size=2, unique=True)
    return ends.map(lambda pair: slice(*sorted(pair)))


@pytest.mark.parametrize("kind", KINDS)
def test_any_region_of_any_array(kind):
    make, read_directly = KINDS[kind]
    source = Source(make())
    assert (source.reader is not None) == read_directly

    @given(st.tuples(*map(spans, VALUES.shape)))
    def check(region):
        block = source.delayed(region).compute(scheduler="sync")
        np.testing.assert_array_equal(block, VALUES[region])
        assert block.flags.c_contiguous
        assert not np.shares_memory(block, VALUES)

    check()


@pytest.mark.parametrize(
    ("given_type", "read_as"),
    [("u1", "f4"), (">i2", "f4"), ("?", "f4"), ("f2", "f4"), ("i4", "f8"), (">f8", "f8")],
)
def test_floats_hold_every_value_of_the_input_type(given_type, read_as):
    values = (VALUES * 100).astype(given_type)
    block = Source(values).delayed(WHOLE).compute()
    assert block.dtype == read_as
    np.testing.assert_array_equal(block, values)


def test_infinite_and_masked_samples_are_missing():
    values = np.ma.masked_array(VALUES.copy(), VALUES > 0.9)
    values[0, 0, :2] = np.inf, -np.inf
    block = Source(values).delayed(WHOLE).compute()
    np.testing.assert_array_equal(np.isnan(block), values.mask | np.isinf(values.data))


def test_a_store_is_asked_for_the_region_alone_and_a_few_chunks_at_a_time(monkeypatch):
    monkeypatch.setattr(readers, "_LARGEST_PIECE", 3 * 14 * 12)
    store = Watched(VALUES, (1, 14, 12))
    store.in_part = True
    Source(store.to_dask()).delayed((slice(1, 9), slice(2, 5), slice(0, 4))).compute()
    assert [(r[0].start, r[0].stop) for r in store.requests] == [(1, 4), (4, 7), (7, 9)]
    assert all(r[1:] == (slice(2, 5), slice(0, 4)) for r in store.requests)


@pytest.mark.parametrize("reversed_", [False, True], ids=["a store", "a graph"])
@pytest.mark.parametrize(("size", "most"), [("1MiB", 1), (0, 4), (3 * VALUES[0].nbytes, 4)])
def test_whole_planes_are_decoded_once_if_the_cache_has_room(reversed_, size, most):
    store, step = Watched(VALUES, (1, 14, 12)), -1 if reversed_ else 1
    source = Source(store.to_dask()[::step])
    with dask.config.set({"bigcp.shelf-bytes": size}):
        for region in tiles([[0, len(VALUES)], [0, 7, 14], [0, 6, 12]]):
            np.testing.assert_array_equal(source.delayed(region).compute(), VALUES[::step][region])
    planes = Counter(n for request in store.requests for n in range(len(VALUES))[request[0]])
    assert max(planes.values()) == most


def test_xarray_hands_over_a_store_that_can_be_read_directly(tmp_path):
    volume = xr.Dataset({"v": (("z", "y", "x"), VALUES)})
    volume.to_zarr(tmp_path / "a.zarr", consolidated=False)
    source = Source(xr.open_zarr(tmp_path / "a.zarr", consolidated=False).v.data)
    assert isinstance(source.reader, readers.StoreReader)
    np.testing.assert_array_equal(source.delayed(WHOLE).compute(), VALUES)


def test_a_task_does_not_carry_the_whole_graph():
    def size(depth):
        array = da.from_zarr(zarr.zeros((depth, 80, 80), chunks=(4, 4, 4)))[::-1]
        return len(pickle.dumps(Source(array).task((slice(0, 6),) * 3)))

    assert size(200) < 1.2 * size(8)


def test_a_failed_read_says_where():
    store = Watched(VALUES, (3, 14, 12))
    array = store.to_dask()
    store.values = None
    with pytest.raises(TypeError, match="while reading samples 1:2, 0:14, 0:12"):
        Source(array).delayed((slice(1, 2), slice(None), slice(None))).compute()
