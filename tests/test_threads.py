"""BLAS keeps to one thread inside jkengine's pools, and gets its own count back afterwards."""

import numpy  # noqa: F401
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from jkengine.compute.threads import thread_count, worker_threads


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


@pytest.fixture
def two_blas_threads():
    with threadpool_limits(2, "blas"):
        if blas_threads() != {2}:
            pytest.skip("this BLAS has no threads to limit")
        yield


def test_the_limit_lasts_until_the_last_of_two_overlapping_pools_ends(two_blas_threads):
    first, second = worker_threads(2), worker_threads(2)
    assert first.__enter__().submit(blas_threads).result() == {1}
    second.__enter__()
    first.__exit__(None, None, None)
    assert blas_threads() == {1}
    second.__exit__(None, None, None)
    assert blas_threads() == {2}


def test_an_error_restores_the_count_and_a_pool_of_one_leaves_it(two_blas_threads):
    with pytest.raises(KeyError), worker_threads(2):
        raise KeyError
    with worker_threads(1):
        assert blas_threads() == {2}


def test_the_count_of_cores_heeds_a_quota(monkeypatch):
    monkeypatch.delenv("JKENGINE_THREADS", raising=False)
    monkeypatch.setattr("loky.backend.context._cpu_count_cgroup", lambda host_cores: 1)
    assert thread_count() == 1
