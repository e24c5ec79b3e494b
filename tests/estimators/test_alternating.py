from itertools import islice

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.estimators.assisted.alternating import alternating, unmixed
from testbed.estimators.assisted.sparse import Neighbours, Rows


def gaussian(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


def grid(rows, columns):
    return np.indices((rows, columns, 1), dtype=float).reshape(3, -1).T


COUPLED = Neighbours(grid(3, 4)).within(1)


def scene(seed, coupled=COUPLED, users=8, samples=1, noise=0.0):
    """M, 1 / f, the uplink [sample, antenna, user] and its echo [sample, antenna, antenna]."""
    rng, antennas = np.random.default_rng(seed), len(coupled)
    matrix = np.eye(antennas) + 0.15 * gaussian(rng, antennas, antennas) * coupled
    factor, uplink = 1 + 0.2 * gaussian(rng, users), gaussian(rng, samples, antennas, users)
    echo = uplink @ (matrix @ uplink * factor).swapaxes(1, 2).conj()
    return matrix, factor, uplink, echo + noise * gaussian(rng, *echo.shape)


def steps(uplink, echo, count, coupled=COUPLED):
    downlink = unmixed(echo, uplink).swapaxes(1, 2)
    return [(m[0], a[0]) for m, a in islice(alternating(uplink[None], downlink[None], coupled), count)]


def model(uplink, a, b):
    """The paper's conj(G) A G^T B."""
    return (uplink.conj() * a) @ uplink.swapaxes(1, 2) @ b


def test_unmixing_gives_what_each_user_heard():
    matrix, factor, uplink, echo = scene(0)
    assert np.allclose(unmixed(echo, uplink), (matrix @ uplink * factor).swapaxes(1, 2))


@pytest.mark.parametrize(("users", "samples"), [(10, 1), (3, 6)])
def test_recovers_the_matrix_and_the_factors_up_to_one_scalar(users, samples):
    matrix, factor, uplink, echo = scene(1, users=users, samples=samples)
    found_matrix, found_factor = steps(uplink, echo, 150)[-1]
    scalar = found_factor[0] / factor[0]
    assert np.allclose(found_factor, factor * scalar, atol=1e-5)
    assert np.allclose(found_matrix, matrix / scalar, atol=1e-5)


def test_each_step_is_the_papers_dense_least_squares():
    *_, uplink, echo = scene(2, samples=2, noise=1.0)
    q, a, one = echo.conj(), np.ones(8), np.eye(12)
    for matrix, factor in steps(uplink, echo, 3):
        t, b = model(uplink, a, one).reshape(-1, 12), np.zeros((12, 12), dtype=complex)
        for column, kept in enumerate(COUPLED):
            b[kept, column] = np.linalg.pinv(t[:, kept]) @ q[:, :, column].ravel()
        a = np.linalg.pinv(np.transpose([model(uplink, user, b).ravel() for user in np.eye(8)])) @ q.ravel()
        assert np.allclose(matrix, b.T, atol=1e-5)
        assert np.allclose(factor, a, atol=1e-5)


@given(st.integers(0, 2**32), st.integers(1, 8), st.integers(1, 3), st.floats(0, 1), st.floats(0.1, 10))
def test_the_papers_cost_never_rises_whatever_is_coupled(seed, users, samples, density, noise):
    coupled = np.eye(8, dtype=bool) | (np.random.default_rng(seed).random((8, 8)) < density)
    *_, uplink, echo = scene(seed, coupled, users, samples, noise)
    found = steps(uplink, echo, 5, coupled)
    costs = [np.linalg.norm(echo.conj() - model(uplink, a, m.T)) for m, a in [(np.eye(8), np.ones(users)), *found]]
    assert costs[1] < costs[0]
    assert np.diff(costs).max() < 1e-6 * costs[0]
    assert not found[-1][0][~coupled].any()


def test_a_batch_is_solved_as_its_members_are_at_any_scale():
    *_, uplink, echo = scene(3, samples=2, noise=1.0)
    downlink, scale = unmixed(echo, uplink).swapaxes(1, 2), np.array([1e-6, 1e4])[:, None, None]
    matrices, factors = next(alternating((scale * uplink)[:, None], (scale * downlink)[:, None], COUPLED))
    for member in range(2):
        ((matrix, factor),) = steps(uplink[[member]], echo[[member]], 1)
        assert np.allclose(matrices[member], matrix)
        assert np.allclose(factors[member], factor)


def test_a_dead_antenna_and_a_silent_user_get_zero():
    *_, uplink, _ = scene(4, samples=2)
    uplink[:, 5] = uplink[:, :, 2] = 0
    matrix, factor = next(alternating(uplink[None], uplink[None], COUPLED))
    assert np.allclose(matrix[0], np.diag(np.arange(12) != 5), atol=1e-5)
    assert np.allclose(factor[0], np.arange(8) != 2, atol=1e-5)


@pytest.mark.parametrize(("spacings", "corner", "middle"), [(0, 1, 1), (1, 3, 5), (2**0.5, 4, 9)])
def test_neighbours_on_a_grid(spacings, corner, middle):
    count = Neighbours(0.043 * grid(5, 5)).within(0.043 * spacings).sum(axis=1)
    assert (count[0], count[12]) == (corner, middle)


def test_antennas_in_one_place_are_not_neighbours_at_zero():
    together = Neighbours(np.zeros((3, 3)))
    assert np.array_equal(together.within(0), np.eye(3))
    assert together.distances() == [0]


def test_the_distances_worth_trying_grow_and_stay_sparse():
    neighbours = Neighbours(grid(10, 10))
    distances = neighbours.distances()
    counts = np.array([neighbours.within(distance).sum(axis=1) for distance in distances])
    assert distances[:3] == pytest.approx([0, 1, 2**0.5])
    assert (counts[1:].sum(axis=1) >= 1.4 * counts[:-1].sum(axis=1)).all()
    assert counts.max() <= 32


@given(st.integers(0, 2**32), st.integers(1, 5), st.integers(1, 6), st.floats(0, 1))
def test_rows_are_least_squares_on_their_own_features(seed, rows, features, density):
    rng = np.random.default_rng(seed)
    x, y, allowed = gaussian(rng, 20, features), gaussian(rng, 20, rows), rng.random((rows, features)) < density
    expected = [np.linalg.pinv(x * own) @ target for own, target in zip(allowed, y.T, strict=True)]
    assert np.allclose(Rows(x.conj().T @ x, allowed).solve(y.T @ x.conj()), expected, atol=1e-5)


def test_rows_with_too_few_equations_give_the_smallest_solution():
    x = np.exp(2j * np.pi * np.random.default_rng(5).random((2, 4)))
    y = np.array([[1], [2j]])
    found = Rows(x.conj().T @ x, np.ones((1, 4), dtype=bool)).solve(y.T @ x.conj())
    assert np.allclose(found, (np.linalg.pinv(x) @ y).T, atol=1e-5)
