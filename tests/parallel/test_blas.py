from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from conftest import set_blas_threads
from threadpoolctl import threadpool_info

from icecal_dist.parallel.blas import one_blas_thread


def test_blas_has_one_thread_until_the_last_holder_leaves(request):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    set_blas_threads(2)
    request.addfinalizer(lambda: set_blas_threads(1))
    first, second = ExitStack(), ExitStack()
    with ThreadPoolExecutor(1) as other:
        for _ in range(2):
            first.enter_context(one_blas_thread())
            other.submit(second.enter_context, one_blas_thread()).result()
            first.close()
            assert other.submit(threads).result() == {1}
            other.submit(second.close).result()
            assert threads() == other.submit(threads).result() == {2}
