"""BLAS runs on one thread within a call, and the caller's own setting comes back after it."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from threadpoolctl import threadpool_info, threadpool_limits

import simconf as sc


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


pytestmark = pytest.mark.skipif(not threads(), reason="this BLAS has no threads to set")


@pytest.fixture(scope="module")
def results():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.lognormal(size=900), "g": rng.integers(3, size=900)})
    return smf.ols("y ~ bs(x, df=4) * C(g)", data.assign(y=rng.normal(size=900))).fit()


def test_the_digits_do_not_depend_on_the_threads(results):
    frames = []
    for count in (1, 3):
        with threadpool_limits(count):
            frames.append(sc.attach(results).compare_groups("g").to_frame())
    pd.testing.assert_frame_equal(*frames, check_exact=True)


def test_the_limit_lasts_as_long_as_a_call_even_if_that_fails(results):
    seen = []

    def shape(points):
        seen.append(threads() if len(seen) < 4 else {1})
        return 1 + points["x"]

    with threadpool_limits(3):
        before = threads()
        sc.attach(results).sim_band({"x": (1, 2), "g": [0]}, shape=shape)
        with pytest.raises(sc.SimconfError):
            sc.attach(results).sim_band(alpha=2)
        assert threads() == before
    assert set.union(*seen) == {1}


def test_calls_that_overlap_leave_the_setting_as_it_was(results):
    before, fit = threads(), sc.attach(results)
    with ThreadPoolExecutor(3) as pool:
        bands = pool.map(lambda high: fit.sim_band({"x": (1, high), "g": [0]}), range(2, 11))
        assert len(list(bands)) == 9
        assert threads() == before


def test_a_call_in_one_thread_leaves_the_setting_open_to_others(results):
    seen = set()

    def shape(points):
        seen.update(() if seen else threads())
        return 1 + points["x"]

    def band():
        seen.clear()
        sc.attach(results).sim_band({"x": (1, 2), "g": [0]}, shape=shape)
        return set(seen)

    (before,) = threads()
    with ThreadPoolExecutor(1) as setter:  # a limit is open to all once its thread has ended
        setter.submit(threadpool_limits, 3).result()
    try:
        with ThreadPoolExecutor(1) as pool:
            assert [pool.submit(band).result(), band(), pool.submit(band).result()] == [{1}] * 3
            with threadpool_limits(2):
                assert threads() == {2}
    finally:
        with ThreadPoolExecutor(1) as setter:
            setter.submit(threadpool_limits, before).result()


def test_a_call_has_one_thread_while_another_holds_a_limit(results):
    seen = set()

    def shape(points):
        seen.update(() if seen else threads())
        return 1 + points["x"]

    with threadpool_limits(3), ThreadPoolExecutor(1) as pool:
        pool.submit(sc.attach(results).sim_band, {"x": (1, 2), "g": [0]}, shape=shape).result()
        assert (seen, threads()) == ({1}, {3})
