import threading

import numpy as np
import pytest

from bigcp.numerics.fidelity.poisson import PoissonGaussian
from bigcp.numerics.native import thread_pool
from bigcp.numerics.operators.variation import Field
from bigcp.numerics.parts import Observation
from bigcp.numerics.priors.roughness import Roughness
from bigcp.numerics.psf.cp import Taps
from bigcp.numerics.solvers.scaled_gradient import ScaledGradient


@pytest.mark.parametrize(("threads", "planes"), [(1, 20), (3, 20), (4, 2)])
def test_each_plane_is_worked_on_once(threads, planes):
    visits = np.zeros(planes, int)
    with thread_pool.using(threads):
        thread_pool.by_slabs(lambda slab: np.add.at(visits, slab, 1), (planes, 512, 512))
    assert (visits == 1).all()


def test_the_runs_go_side_by_side_and_an_error_comes_back():
    both = threading.Barrier(2, timeout=60)

    def work(start, stop):
        both.wait()
        if start:
            raise KeyError(stop)

    with thread_pool.using(2), pytest.raises(KeyError, match="10"):
        thread_pool.share(work, 10)


def test_the_photon_solver_gives_the_same_bits_on_any_number_of_threads():
    rng = np.random.default_rng(0)
    kernels = [Taps(tuple(rng.random((3, 9, 4))), (-4, -4, -4)).normalised() for _ in range(2)]
    observed = rng.random((11, 21, 30), np.float32)
    blur = Field.along_first(kernels, (0, 9), observed.shape).on((0, 0, 0), observed.shape)

    def solved():
        fit = PoissonGaussian(0, 0.01, 1e-4).on(blur, Observation(observed, 0.05))
        return ScaledGradient(2).solve(fit, Roughness(0.05, 0.04))

    with thread_pool.using(3):
        shared = solved()
    np.testing.assert_array_equal(shared, solved())


@pytest.mark.parametrize("threads", [1, 3])
def test_each_keeps_the_order_and_passes_a_fault_on(threads):
    with thread_pool.using(threads):
        assert thread_pool.each(lambda n: n * n, range(50)) == [n * n for n in range(50)]
        with pytest.raises(ZeroDivisionError):
            thread_pool.each(lambda n: 1 / n, range(50))
