"""The benchmarks of `testbed bench`. Each returns table rows that map a column name to a measurement. Private."""

from typing import Any

Row = dict[str, Any]
