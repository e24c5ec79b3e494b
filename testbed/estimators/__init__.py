"""Estimators: sums over links in, coefficients out, one subcarrier independent of the next. Private.

Each takes `LinkSums` and the reference antenna's index, and returns f [antenna, subcarrier] with the
reference at 1. Every measured link must be connected to the reference. An antenna with no link on a
subcarrier gets a finite value there that means nothing.
"""

from collections.abc import Callable

from testbed.core.arrays import Complex
from testbed.estimators.aml import aml, em
from testbed.estimators.argos import argos
from testbed.estimators.averaged_argos import averaged_argos
from testbed.estimators.linear_array import linear_array
from testbed.estimators.ls import ls, weighted_ls
from testbed.estimators.ml import ml
from testbed.estimators.sums import LinkSums
from testbed.estimators.tls import tls

BY_NAME: dict[str, Callable[[LinkSums, int], Complex]] = {
    "argos": argos,
    "averaged-argos": averaged_argos,
    "linear-array": linear_array,
    "ls": ls,
    "weighted-ls": weighted_ls,
    "tls": tls,
    "aml": aml,
    "em": em,
    "ml": ml,
}
