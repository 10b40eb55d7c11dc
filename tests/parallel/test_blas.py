from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from threadpoolctl import threadpool_info

from icecal_dist.parallel.blas import one_blas_thread


def test_blas_has_one_thread_until_the_last_holder_leaves():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    before, first, second = threads(), ExitStack(), ExitStack()
    if before == {1}:
        pytest.skip("BLAS has one thread anyway")
    with ThreadPoolExecutor(1) as other:
        for _ in range(2):
            first.enter_context(one_blas_thread())
            other.submit(second.enter_context, one_blas_thread()).result()
            first.close()
            assert other.submit(threads).result() == {1}
            other.submit(second.close).result()
            assert threads() == other.submit(threads).result() == before
