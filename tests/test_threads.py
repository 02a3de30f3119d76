"""Sharing work: whichever thread does it, and whenever, the result is the same."""

import multiprocessing
import sys
import threading
import time
import warnings

import numba
import numpy as np
import pytest
from scipy import ndimage

import petlab
from petlab import GaussianBlur, Grid
from petlab.kernels import threads

PATIENCE_S = 20


@pytest.fixture
def cores(monkeypatch):
    return lambda count: monkeypatch.setattr(numba, "get_num_threads", lambda: count)


def test_private_images_are_bounded_on_a_large_machine_and_threads_do_not_nest(cores):
    cores(64)
    shares = threads.in_threads(
        lambda *share: (share, threads.in_threads(lambda *inner: inner, 9)), 640, 10**8
    )
    assert [share for share, _ in shares] == [(n, n + 64) for n in range(0, 640, 64)]
    assert all(inner == [(0, 9)] for _, inner in shares)


def test_no_thread_has_less_work_than_its_private_image_takes(cores):
    cores(64)
    counts = [len(threads.in_threads(max, 640, 4 * 10**6, work)) for work in (10**6, 10**7, 10**9)]
    assert counts == [2, 10, 64]


def test_results_come_in_order_from_no_more_threads_than_allowed(cores):
    cores(3)
    together = threading.Barrier(3, timeout=PATIENCE_S)

    def work(number):
        together.wait()
        time.sleep(0.002 * (-number % 3))
        return number, threading.get_ident()

    numbers, workers = zip(*threads.each_in_threads(work, range(12)), strict=True)
    assert numbers == tuple(range(12))
    assert len(set(workers)) == 3


@pytest.mark.parametrize("failing", [0, 1])
def test_an_error_in_any_thread_reaches_the_caller_once_all_have_stopped(cores, failing):
    cores(2)
    together, ended = threading.Barrier(2, timeout=PATIENCE_S), []

    def work(start, _stop):
        together.wait()
        if start == failing:
            raise MemoryError
        time.sleep(0.05)
        ended.append(start)

    with pytest.raises(MemoryError):
        threads.in_threads(work, 2)
    assert ended == [1 - failing]


def test_while_a_thread_is_lent_the_caller_does_its_shares_and_the_loan_ends_with_the_block(cores):
    cores(2)
    has_begun, may_go_on, taken = threading.Event(), threading.Event(), []

    def steps():
        for number in range(5):
            has_begun.set()
            may_go_on.wait(PATIENCE_S)
            yield taken.append(number)

    with threads.meanwhile(steps()):
        assert has_begun.wait(PATIENCE_S)
        shares = threads.in_threads(lambda *share: (share, threading.get_ident()), 10)
    assert shares == [(share, threading.get_ident()) for share in ((0, 5), (5, 10))]
    may_go_on.set()
    together = threading.Barrier(2, timeout=PATIENCE_S)
    threads.in_threads(lambda *_: together.wait(), 2)
    assert taken == [0]


def both_threads_work():
    together = threading.Barrier(2, timeout=PATIENCE_S)
    threads.in_threads(lambda *_: together.wait(), 2)


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_a_forked_child_has_threads_of_its_own(cores):
    cores(2)
    both_threads_work()
    child = multiprocessing.get_context("fork").Process(target=both_threads_work)
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        child.start()
    child.join()
    assert child.exitcode == 0


@pytest.mark.parametrize("shape", [(70, 50, 40), (500, 300)])
def test_a_blur_in_slabs_is_scipys(cores, shape, rng):
    cores(3)
    image, fwhm = rng.random(shape).T.copy().T, np.array([4.0, 9.0, 2.0][: len(shape)])
    expected = ndimage.gaussian_filter(image, fwhm / np.sqrt(8 * np.log(2)), mode="reflect")
    np.testing.assert_allclose(petlab.Image(image, Grid(shape, 1.0)).smooth(fwhm).array, expected, rtol=1e-6)
    np.testing.assert_allclose(GaussianBlur(Grid(shape, 1.0), fwhm).forward(image), expected, rtol=1e-6)
