"""What the kernels compute, in plain numpy and double precision, straight from the equations."""

import numpy as np


def sums(links):
    """Energy and noise [direction, link, subcarrier], and cross [link, subcarrier]."""
    y, noise_var = links.channel, links.noise_var
    weight = (y[0] != 0) / noise_var.sum(axis=0)
    return (
        (weight * abs(y) ** 2).sum(axis=1),
        (weight * noise_var).sum(axis=1),
        (weight * y[0].conj() * y[1]).sum(axis=0),
    )


def scatter(energy, noise, cross):
    count = noise.sum(axis=0)
    whiten = np.sqrt(count / np.where(count > 0, noise, 1))
    off = cross * whiten.prod(axis=0)
    matrices = np.array([[energy[0] * whiten[0] ** 2, off], [off.conj(), energy[1] * whiten[1] ** 2]])
    return np.linalg.eigvalsh(matrices.transpose(2, 3, 0, 1))[..., 0].sum(axis=1)


def laplacian(graph, weight):
    """[column, antenna, antenna] from [link, column]."""
    return graph.matrices(graph.total(weight, weight), -weight)


def grounded_inverse(graph, weight, reference, prior):
    free = np.flatnonzero(np.arange(graph.antennas) != reference)
    inverse = np.zeros((weight.shape[1], graph.antennas, graph.antennas))
    inverse[:, free[:, None], free] = np.linalg.inv(
        laplacian(graph, weight)[:, free[:, None], free] + prior * np.eye(len(free))
    )
    return inverse


def link_terms(sums, f, jitter=0.0, shed=False):
    """Difference, strength, pull and precision of `ml`, each [link, subcarrier]."""
    f_i, f_j = f[sums.graph.first], f[sums.graph.second]
    size = abs(np.stack([f_i, f_j])) ** 2
    energy, noise, cross = size * sums.energy, size * sums.noise, f_i.conj() * f_j * sums.cross
    spread = np.where(sums.count > 0, noise.sum(axis=0), 1)
    gap = energy.sum(axis=0) - 2 * cross.real
    difference, strength = gap * sums.count / spread, energy.mean(axis=0) * sums.count / spread
    pull = ((energy[1] - energy[0] - gap * (noise[1] - noise[0]) / spread) / 2 + 1j * cross.imag) * sums.count / spread
    noisier = 1 + np.reshape(jitter, (-1, 1)) * strength / sums.variance_scale
    if shed:
        noisier = np.where(difference > noisier * (14 + 2 * np.maximum(sums.count - 1, 0)), difference, noisier)
    snr = sums.two_way_snr[:, None]
    worth = snr / (snr + 0.5) / sums.variance_scale / noisier
    return difference, strength, pull * worth, strength * worth * snr / (snr + 1)


def ml(sums, f, reference, jitter=0.0, steps=40):
    """The optimum near f, and its variance."""
    for _ in range(steps):
        _, _, pull, precision = link_terms(sums, f, jitter)
        inverse = grounded_inverse(sums.graph, precision, reference, 1e-3)
        f = f * np.exp(np.einsum("kab,bk->ak", inverse, sums.graph.total(pull, -pull)))
    return f, np.einsum("kaa->ak", inverse)


def variance_inflation(misfit):
    sums, allowed = misfit.sums, 1.5 * misfit.sums.rounds
    samples = np.maximum(sums.rounds / sums.noise_span, 1)
    if misfit.difference.sum() > allowed.sum() or any(
        misfit.difference > allowed * (1 + 4 / samples**0.5 + 8 / samples)
    ):
        return None
    if (spare := 1 - (sums.graph.antennas - 1) / len(allowed)) == 0:
        return 1
    lasting = np.sum(misfit.difference - sums.scatter) / (spare * sums.measured.sum())
    return max(lasting / (1 + 2 / np.sqrt(spare * np.sum(sums.measured / sums.noise_span))), 1)


def held_out(misfit, leverage, heard):
    """The mean residual, and each link's excess."""
    sums, spare = misfit.sums, 1 - leverage.astype(float)
    growth = 1 + (1 - np.minimum(sums.scatter / misfit.difference, 1)) * (np.maximum(spare, 0.25) ** -2 - 1)
    allowed = sums.rounds * (1 + 4 / np.sqrt(np.maximum(sums.rounds / sums.noise_span, 1)))
    counted = (misfit.residual * growth)[heard & (spare > 0.125)]
    return counted.mean() if len(counted) else None, np.maximum(
        misfit.difference - allowed, 0
    ) / misfit.strength * growth


def alternated(sums, f, a, b, steps=400):
    graph, (p, q) = sums.graph, sums.count / sums.noise
    for _ in range(steps):
        f = f / np.sqrt(np.mean(abs(f) ** 2, axis=0))
        f_i, f_j = f[graph.first], f[graph.second]
        scale = 1 / (p * abs(f_j) ** 2 + q * abs(f_i) ** 2 + a)
        pull_j = p * scale * (p * sums.energy[0] * f_j + q * sums.cross.conj() * f_i)
        pull_i = q * scale * (q * sums.energy[1] * f_i + p * sums.cross * f_j)
        psi_power = scale * (f_j.conj() * pull_j + f_i.conj() * pull_i).real
        f = graph.total(pull_i, pull_j) / (graph.total(q * psi_power, p * psi_power) + b)
    return f


def averaged_argos(sums, order, carries):
    graph, (forward, backward) = sums.graph, sums.energy
    precision = sums.count / (sums.noise / sums.energy).sum(axis=0)
    shape = (graph.antennas, graph.antennas, sums.subcarriers)
    weight, size, phasor = np.zeros(shape), np.ones(shape), np.zeros(shape, complex)
    ends, back = (graph.first, graph.second), (graph.second, graph.first)
    weight[ends] = weight[back] = np.where(precision > 1, precision, 1e-6 * precision)
    size[ends], phasor[ends] = np.sqrt(backward / forward), sums.cross / np.sqrt(forward * backward)
    size[back], phasor[back] = 1 / size[ends], phasor[ends].conj()
    f, known = np.ones(shape[1:], complex), np.zeros(shape[1:])
    known[order[0]] = 1e18

    def mean(antenna, weights):
        rotation, sizes = np.sum(weights * phasor[antenna] * f / abs(f), axis=0), size[antenna] * abs(f)
        return rotation / abs(rotation) * np.sqrt(np.sum(weights * sizes, axis=0) / np.sum(weights / sizes, axis=0))

    for antenna in order[1:]:
        weights = weight[antenna] * known / np.maximum(weight[antenna] + known, 1e-300)
        f[antenna], known[antenna] = mean(antenna, weights), weights.sum(axis=0)
    for antenna in carries * [*order[1:], order[0]]:
        f[antenna] = mean(antenna, weight[antenna])
    return f / f[order[0]]
