"""The paper's Algorithm 1 from any start, on the product's kernel. `aml` and `em` choose their own start."""

from collections.abc import Iterator

import numpy as np

from testbed.core.arrays import Complex
from testbed.core.link_sums import LinkSums
from testbed.estimators.aml import _alternate

# The kernel stops when a step is small relative to the noise. Overstating the noise this much stops it after one step.
_ONE_STEP = 2.0**30


def aml_from(sums: LinkSums, start: Complex, reference: int) -> Complex:
    """Return the `aml` estimate [antenna, draw] when its iterations begin at `start`."""
    return _alternate(sums, start.astype(np.complex64), reference, 0.0, 0.0)


def em_steps(sums: LinkSums, start: Complex, reference: int, epsilon: float, noise_var: float) -> Iterator[Complex]:
    """`start` [antenna, draw], then the estimate after each step. A step first scales c to a mean power of 1, then

        psi_nm = (conj(c_m) y_nm + conj(c_n) y_mn) / (|c_m|^2 + |c_n|^2 + epsilon)
        c_m = sum_n conj(psi_nm) y_nm / (sum_n |psi_nm|^2 + epsilon)

    The product's sums are in units of the noise, so its a is 2 epsilon and its b is epsilon / N0.
    """
    faint, estimate = sums.noisier(_ONE_STEP), start.astype(np.complex64)
    while True:
        yield estimate
        estimate = _alternate(faint, estimate, reference, 2.0 * epsilon, epsilon / noise_var / _ONE_STEP)
