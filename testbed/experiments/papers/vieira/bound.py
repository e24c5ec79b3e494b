"""The paper's Cramér-Rao bound, (26) to (31), beside the product's.

The product's bound treats each channel as unknown. The paper's knows the coupling h, the multipath variance s and the
noise variance N0, and fixes both of the reference's chains. A link's two directions are then Gaussian:

    mean = h v,    S = s v v' + N0 I,    v = (r_n t_m, r_m t_n)
    I_pq = trace(S^-1 dS/dp S^-1 dS/dq) + 2 Re(dmean'/dp S^-1 dmean/dq)

Our parameters are the real and imaginary parts of log t and log r, which leaves the bound on t / r as it is.
"""

import numpy as np
from scipy import sparse

from testbed.core.arrays import Complex, Mask, Real, power
from testbed.core.graph import Graph
from testbed.estimators.bound import cramer_rao

# d log v / dp as [p, direction], for the real and imaginary part of each direction's own log.
_SLOPES = np.array([[1, 0], [1j, 0], [0, 1], [0, 1j]])


def _link_information(v: Complex, coupling: Complex, multipath_var: float, noise_var: float) -> Real:
    """Return each link's Fisher information [link, p, q], from `v` [link, direction] and `coupling` [link]."""
    inverse = np.linalg.inv(multipath_var * v[:, :, None] * v[:, None].conj() + noise_var * np.eye(2))
    slope = v[:, None] * _SLOPES
    half = multipath_var * slope[..., None] * v[:, None, None].conj()
    of_covariance, of_mean = inverse[:, None] @ (half + half.conj().swapaxes(2, 3)), coupling[:, None, None] * slope
    trace = np.einsum("lpab,lqba->lpq", of_covariance, of_covariance)
    return (trace + 2 * of_mean.conj() @ inverse @ of_mean.swapaxes(1, 2)).real


def paper_covariance(
    chains: tuple[Complex, Complex],
    coupling: Complex,
    multipath_var: float,
    noise_var: float,
    linked: Mask,
    reference: int,
) -> Complex:
    """Return the paper's bound [antenna, antenna] on the covariance of t / r, relative to the reference antenna.

    `chains` are t and r [antenna]. `coupling` and `linked` are [antenna, antenna].
    """
    (transmit, receive), graph, antennas = chains, Graph.joining(linked), len(linked)
    rx, tx = np.stack([graph.first, graph.second], axis=1), np.stack([graph.second, graph.first], axis=1)
    own = _link_information(receive[rx] * transmit[tx], coupling[graph.first, graph.second], multipath_var, noise_var)

    # Parameters are ordered [t or r, antenna, real or imaginary], and each p is the sum of two of them.
    columns = (2 * np.stack([tx, antennas + rx])[..., None] + np.arange(2)).ravel()
    rows = np.tile(np.arange(4 * len(own)), 2)
    to_links = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(4 * len(own), 4 * antennas))
    blocks = sparse.bsr_array((own, np.arange(len(own)), np.arange(len(own) + 1)))
    information = (to_links.T @ blocks @ to_links).toarray()

    free = np.tile(np.repeat(np.arange(antennas) != reference, 2), 2)
    coefficient = transmit / receive * receive[reference] / transmit[reference]
    slope = np.kron([1, -1], np.kron(np.diag(coefficient), [1, 1j]))[:, free]
    return slope @ np.linalg.solve(information[np.ix_(free, free)], slope.conj().T)


def product_variance(
    chains: tuple[Complex, Complex], channel_power: Real, noise_var: float, linked: Mask, reference: int
) -> Real:
    """Return the product's bound [antenna], for links of mean power `channel_power` [antenna, antenna]."""
    (transmit, receive), graph = chains, Graph.joining(linked)
    i, j, coefficient = graph.first, graph.second, transmit / receive
    signal = channel_power[i, j] * power(transmit[i] * transmit[j])
    precision = signal / (noise_var * (power(coefficient[i]) + power(coefficient[j])))
    relative = coefficient / coefficient[reference]
    return cramer_rao(graph, precision[:, None], relative[:, None], "reference", reference)[:, 0]
