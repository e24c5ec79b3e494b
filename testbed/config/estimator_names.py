"""The estimators that a lab file may name."""

from testbed.core.estimator_registry import known_names


def estimator_names() -> tuple[str, ...]:
    """The built-in and installed ones, and any `module:function` that the command line has already imported."""
    return known_names()
