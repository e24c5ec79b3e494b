"""Kernels on several cores, and ready before the first round."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

import testbed
from testbed.kernels.backend import thread_pool
from tests.support import python, synthetic

FORKING = """
import os, sys
import numpy as np
import testbed

h = np.exp(1j * np.random.default_rng(0).random((40, 40, 300)))
soundings = testbed.Soundings((h + h.swapaxes(0, 1))[None], np.arange(300), noise_var=0.01)
before = testbed.estimate(soundings)
if (child := os.fork()) == 0:
    sys.exit(0 if np.array_equal(testbed.estimate(soundings).std, before.std) else 3)
sys.exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
"""

STEADY = """
import gc
from numba.core.dispatcher import Dispatcher
from testbed.runtime.realtime import prepare
from testbed.calibrate.pipeline import Pipeline
from testbed.experiments.bench.pipeline import as_sent
from testbed.simulation.labs import simulated_lab
from testbed.simulation.simulate import captured_rounds

def compiled():
    kernels = [one for one in gc.get_objects() if issubclass(type(one), Dispatcher)]
    return {(one.py_func.__qualname__, kind) for one in kernels for kind in one.signatures}

rounds = list(captured_rounds(simulated_lab(2, 4), 5))
prepare(rounds[0][0])
gc.unfreeze()
before, pipeline = compiled(), Pipeline(rounds[0][0])
statuses = {pipeline.process(as_sent(round_)).status for _, round_ in rounds}
print(len(before) > 20, statuses, [name for name, _ in compiled() - before])
"""


def bits(seed):
    found = testbed.estimate(testbed.Soundings(synthetic(12, 100, 1, 20, seed)[0], np.arange(100), noise_var=0.01))
    return found.coefficient.tobytes(), found.std.tobytes()


def test_sharing_the_work_between_cores_changes_no_bit_however_many_threads_ask(monkeypatch):
    alone = [bits(seed) for seed in range(4)]
    monkeypatch.setattr(thread_pool, "_WORK_TO_WAKE", 1)
    monkeypatch.setattr(thread_pool, "_WORK_PER_PART", 1)
    assert [bits(seed) for seed in range(4)] == alone
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(bits, list(range(4)) * 25)) == alone * 25


def test_a_program_may_fork_and_exit_while_it_has_helpers():
    assert python(FORKING) == ""


def test_a_prepared_worker_compiles_nothing_in_its_rounds():
    assert python(STEADY) == "True {'pass'} []"
