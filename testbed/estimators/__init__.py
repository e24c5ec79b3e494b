"""The built-in estimators for links that are measured one by one. Private.

Each takes `LinkSums` and the reference antenna's index, and returns f = t / r [antenna, subcarrier] with the
reference at 1. Each subcarrier is solved by itself. Every measured link must be connected to the reference. An antenna
with no link on a subcarrier gets a finite value there that means nothing.

To add one, write a file here with the function and a line `BUILT_IN = {"links": ["its-name"]}`.
"""

from collections.abc import Callable

from testbed.core.arrays import Complex
from testbed.core.estimator_registry import built_in_functions
from testbed.core.link_sums import LinkSums

BY_NAME: dict[str, Callable[[LinkSums, int], Complex]] = built_in_functions("links")
