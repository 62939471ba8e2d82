"""Thread pools, and BLAS inside them."""

import threading
import time

import numpy as np
import threadpoolctl

from jaxcop_samplers.execution import mapped, threads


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


def test_work_alongside_goes_on_while_the_usual_pool_waits_for_it():
    waiting = threading.Barrier(threads.cores() + 1)
    done = threading.Event()

    def work():
        waiting.wait(10)
        found = threads.thread_map(abs, [-1, -2])
        done.set()
        return found

    def wait(_):
        waiting.wait(10)
        return done.wait(10)

    with threads.alongside(work) as later:
        assert all(threads.thread_map(wait, range(threads.cores())))
    assert later.result() == [1, 2]


def test_threads_that_map_one_function_at_once_share_its_program():
    traced = []

    def doubled(row):
        traced.append(row)
        time.sleep(0.3)
        return 2 * row

    with threads.alongside(lambda: mapped(doubled, (np.ones(1),))) as other:
        assert mapped(doubled, (np.ones(1),)) == other.result() == 2
    assert len(traced) == 1
