"""Starts one of the controller's processes: `python -m testbed.runtime.child MODULE ARGUMENTS`."""

import os
import runpy
import sys

from testbed.core.startup import collect_seldom

if __name__ == "__main__":
    collect_seldom()
    # None of them gains from BLAS's threads, which spin on the other cores from the moment that it is loaded.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    runpy.run_module(sys.argv.pop(1), run_name="__main__", alter_sys=True)
