"""Thread pools, and BLAS inside them."""

import threadpoolctl

from jaxcop_samplers.chains import threads


def test_blas_keeps_to_one_thread_inside_a_thread_map_and_is_then_restored():
    def counts(_=None):
        return {
            one["num_threads"]
            for one in threadpoolctl.threadpool_info()
            if one["user_api"] == "blas"
        }

    with threadpoolctl.threadpool_limits(2):
        assert threads.thread_map(counts, range(2)) == [{1}, {1}]
        assert counts() == {2}


def test_nested_thread_maps_do_not_wait_for_each_other():
    def row(i):
        return threads.thread_map(lambda j: i * j, range(3))

    count = 2 * threads.cores()
    assert threads.thread_map(row, range(count)) == [[0, i, 2 * i] for i in range(count)]
