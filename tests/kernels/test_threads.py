import threading
import weakref

import numba
import numpy as np
import pytest
from scipy import ndimage, sparse

from fourdct.kernels.separable import along
from fourdct.smoothing import box_mean, gaussian_mean
from fourdct.threads import in_parts, in_threads, thread_count


def test_work_that_shares_out_work_ends_and_keeps_its_order(on_all_threads):
    def row(n):
        return in_threads(lambda m: 10 * n + m, range(10))

    assert np.ravel(on_all_threads(lambda: in_threads(row, range(10)))).tolist() == [*range(100)]


@pytest.mark.skipif(numba.config.NUMBA_NUM_THREADS < 2, reason="needs two cores")
def test_a_failure_in_another_thread_is_raised(on_all_threads):
    both, caller = threading.Barrier(2, timeout=20), threading.current_thread()

    def work(_):
        both.wait()
        if threading.current_thread() is not caller:
            raise KeyError

    with pytest.raises(KeyError):
        on_all_threads(lambda: in_threads(work, range(2)))


def test_a_busy_pool_keeps_nothing_of_finished_work(on_all_threads):
    both = threading.Barrier(min(numba.config.NUMBA_NUM_THREADS, 2), timeout=20)

    def outer(_):
        both.wait()
        array = np.zeros(2)
        in_threads(array.item, range(2))
        kept, array = weakref.ref(array), None
        freed = kept() is None
        both.wait()
        return freed

    assert on_all_threads(lambda: in_threads(outer, range(2))) == [True, True]


def test_one_thread_means_the_callers():
    assert thread_count() == 1
    assert set(in_threads(lambda _: threading.get_ident(), range(50))) == {threading.get_ident()}


@pytest.mark.parametrize("count", [1, 3, 37])
def test_parts_cover_a_range_once(count, on_all_threads):
    parts = []
    on_all_threads(lambda: in_parts(lambda *ends: parts.extend(range(*ends)), count, 10**9))
    assert sorted(parts) == [*range(count)]


@pytest.mark.parametrize("rows", [1, 15, 16, 17, 50])
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_matrix_acts_on_lines_of_any_length(rows, axis):
    rng = np.random.default_rng(rows)
    array = rng.normal(size=(5, 21, rows + 1))
    shape = rows, array.shape[axis]
    matrix = rng.normal(size=shape) * (rng.random(shape) < 0.3)
    expected = np.moveaxis(np.tensordot(matrix, array, (1, axis)), 0, axis)
    assert along(sparse.csr_array(matrix), array, axis) == pytest.approx(expected, abs=1e-5)


def test_the_fast_filters_are_scipys():
    values = np.random.default_rng(0).normal(size=(4, 19, 37))
    box, bell = (
        ndimage.uniform_filter(values, (9, 4, 3)),
        ndimage.gaussian_filter(values, (0, 2, 1)),
    )
    assert box_mean(values, (9, 4, 3)) == pytest.approx(box, abs=1e-6)
    assert gaussian_mean(values, (2, 1)) == pytest.approx(bell, abs=1e-6)
