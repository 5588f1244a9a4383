import os

import numpy  # noqa: F401  (loads BLAS)
import pytest
from threadpoolctl import threadpool_limits

from jaxphylo.runtime import blas
from jaxphylo.runtime.threads import Workers


@pytest.fixture
def counts(monkeypatch):
    monkeypatch.setattr(os, "environ", {k: v for k, v in os.environ.items() if "THREADS" not in k})
    libraries = blas._libraries().select(user_api="blas")
    if not libraries.info():
        pytest.skip("this BLAS has no number of threads")
    with threadpool_limits(2, user_api="blas"):
        yield lambda: {library["num_threads"] for library in libraries.info()}


def test_a_job_holds_blas_to_one_thread_and_the_last_gives_them_back(counts):
    first, second = Workers(1), Workers(2)
    first.__enter__()
    with second:
        first.__exit__()
        assert counts() == {1}
    assert counts() == {2}


def test_a_stated_number_is_left_alone(counts):
    os.environ["OPENBLAS_NUM_THREADS"] = "2"
    blas.limit_from_the_start()
    with Workers(1):
        assert counts() == {2}
    del os.environ["OPENBLAS_NUM_THREADS"]
    blas.limit_from_the_start()
    assert os.environ["OPENBLAS_NUM_THREADS"] == "1"
