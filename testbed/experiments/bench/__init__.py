"""The benchmarks of `testbed bench`. Each gives rows of named figures. Private."""

from typing import Any

Row = dict[str, Any]
