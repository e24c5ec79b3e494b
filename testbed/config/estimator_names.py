"""The estimators that a lab file may name."""

from testbed.core.estimator_registry import known_names


def estimator_names() -> tuple[str, ...]:
    """The built-in ones and the entry points, and never `module:function`."""
    return known_names()
