import threading

import numpy as np

from epigrad.core.compile import BATCH, in_batches


def test_batches_run_in_the_callers_thread_and_keep_every_row():
    threads = []

    def doubled(rows):
        threads.append(threading.get_ident())
        return 2 * rows

    rows = np.arange(3 * BATCH + 7)
    assert np.array_equal(in_batches(doubled, rows), 2 * rows)
    assert threads == [threading.get_ident()] * 4
