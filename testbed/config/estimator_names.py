"""The estimators that a lab file may name."""

from testbed.core.run_config import ESTIMATORS


def estimator_names() -> tuple[str, ...]:
    return ESTIMATORS
