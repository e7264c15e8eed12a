import threading

import numpy as np

from epigrad._xla.compile import BATCH, Compiler, in_batches


def test_batches_run_in_the_callers_thread_and_keep_every_row():
    threads = []

    def doubled(rows):
        threads.append(threading.get_ident())
        return 2 * rows

    rows = np.arange(3 * BATCH + 7)
    assert np.array_equal(in_batches(doubled, rows), 2 * rows)
    assert threads == [threading.get_ident()] * 4


def test_a_program_that_was_begun_ahead_is_the_one_that_is_bound():
    traced = []

    def scaled(tree, rows):
        traced.append(rows.shape)
        return tree["by"] * rows

    compiler = Compiler()
    compiler.precompile(scaled, {"by": 2.0}, np.zeros(3))
    assert compiler.bind(scaled, {"by": 5.0})(np.ones(3)).tolist() == [5, 5, 5]
    assert compiler.bind(scaled, {"by": 5.0})(np.ones(2)).tolist() == [5, 5]
    assert traced == [(3,), (2,)]
