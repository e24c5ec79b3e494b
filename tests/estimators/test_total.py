import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.estimators.assisted.feedback import quantised
from testbed.estimators.assisted.total import Equations

SOLVERS = ("tls", "tls-cg", "tls-qr")
BAND, USERS = np.abs(np.subtract.outer(range(4), range(4))) <= 1, np.eye(3, dtype=bool)


def gaussian(rng, *shape):
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def drawn(rng, samples, noise=0.0, masks=(BAND, USERS)):
    """The true vector, and a and b [1, sample, antenna, user]."""
    x, c = (np.eye(len(mask)) + 0.1 * gaussian(rng, *mask.shape) * mask for mask in masks)
    b = gaussian(rng, 1, samples, len(x), len(c))
    a = np.linalg.inv(x) @ b @ c
    return np.r_[x[masks[0]], c[masks[1]]], *(side + noise * gaussian(rng, *b.shape) for side in (a, b))


def written_out(a, b):
    """E by Kronecker products, as in the paper's (25), with matrices read row by row."""
    blocks = [np.c_[np.kron(np.eye(4), p.T), -np.kron(q, np.eye(3))] for p, q in zip(a[0], b[0], strict=True)]
    return np.vstack(blocks)[:, np.r_[BAND.ravel(), USERS.ravel()]]


def solved(solver, *rounds, masks=(BAND, USERS), fade=1.0):
    equations = Equations(*masks)
    for a, b in rounds:
        equations.add(a, b, fade)
    x, c = equations.solve(solver)
    assert not x[:, ~masks[0]].any()
    assert not c[:, ~masks[1]].any()
    return np.c_[x[:, masks[0]], c[:, masks[1]]].squeeze()


def apart(one, other):
    """The sine of the angle between two vectors, which no complex scale changes."""
    one, other = one / np.linalg.norm(one), other / np.linalg.norm(other)
    return np.linalg.norm(one - other * np.vdot(other, one))


@given(st.integers(1, 5), st.integers(1, 3), st.floats(0, 1), st.integers(-6, 6), st.integers(0, 2**32))
def test_any_pattern_at_any_level_is_found_without_noise(antennas, users, density, exponent, seed):
    rng = np.random.default_rng(seed)
    masks = [np.eye(size, dtype=bool) | (rng.random((size, size)) < density) for size in (antennas, users)]
    truth, a, b = drawn(rng, 24, masks=masks)
    for solver in SOLVERS:
        assert apart(solved(solver, (a * 10.0**exponent, b * 10.0**exponent), masks=masks), truth) < 1e-6


@pytest.mark.parametrize(("solver", "within"), [("tls", 1e-12), ("tls-cg", 1e-5)])
def test_the_answer_is_the_last_singular_vector(solver, within):
    _, a, b = drawn(np.random.default_rng(1), 10, noise=0.1)
    assert apart(solved(solver, (a, b)), np.linalg.svd(written_out(a, b))[2][-1].conj()) < within


def test_two_qr_steps_are_least_squares_with_the_last_unknown_fixed():
    _, a, b = drawn(np.random.default_rng(2), 10, noise=0.1)
    rows, found = written_out(a, b), solved("tls-qr", (a, b))
    assert apart(found, np.r_[np.linalg.lstsq(rows[:, :-1], -rows[:, -1], rcond=None)[0], 1]) < 1e-12
    assert apart(found, solved("tls", (a, b))) > 1e-3


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("fade", [1.0, 0.6])
def test_round_by_round_equals_all_at_once_with_older_rounds_weighted_less(solver, fade):
    _, a, b = drawn(np.random.default_rng(3), 8, noise=0.1)
    weight = np.sqrt(fade ** np.arange(8)[::-1, None, None])
    stepwise = solved(solver, *((a[:, [n]], b[:, [n]]) for n in range(8)), fade=fade)
    assert apart(stepwise, solved(solver, (a * weight, b * weight))) < 1e-6


def test_fading_follows_a_change():
    rng = np.random.default_rng(4)
    (_, *before), (truth, *after) = drawn(rng, 10), drawn(rng, 10)
    kept, faded = (apart(solved("tls", *[before] * 10, *[after] * 10, fade=fade), truth) for fade in (1.0, 0.5))
    assert faded < kept / 100


@pytest.mark.parametrize("solver", SOLVERS)
def test_each_of_a_batch_is_solved_by_itself(solver):
    rng = np.random.default_rng(5)
    each = [drawn(rng, 6, noise)[1:] for noise in (0.0, 0.01, 0.2)]
    for together, own in zip(solved(solver, np.concatenate(each, axis=1)), each, strict=True):
        assert apart(together, solved(solver, own)) < 1e-4


def test_of_many_exact_answers_gradients_find_the_one_nearest_their_start():
    rng = np.random.default_rng(7)
    (_, a, b), start = drawn(rng, 1), gaussian(rng, 1, 13)
    a[..., 2] = b[..., 2] = 0
    equations, rows = Equations(BAND, USERS), written_out(a, b)
    equations.add(a, b)
    x, c = equations.solve("tls-cg", start)
    assert apart(np.r_[x[0, BAND], c[0, USERS]], start[0] - np.linalg.pinv(rows) @ rows @ start[0]) < 1e-6


def test_nothing_is_solved_before_anything_is_added():
    with pytest.raises(ValueError, match="no equations"):
        Equations(BAND, USERS).solve("tls")


def test_each_user_has_its_own_steps_and_a_silent_one_stays_silent():
    downlink = np.array([[4 - 0.5j, -40 + 21j, 0], [-2.5 + 1.9j, 1 + 39j, 0]])
    assert quantised(downlink, 2) == pytest.approx(np.array([[3 - 1j, -30 + 30j, 0], [-3 + 1j, 10 + 30j, 0]]))


@pytest.mark.parametrize("bits", [2, 5, 8])
def test_rounding_uses_all_levels_and_adds_a_twelfth_of_a_step_squared(bits):
    downlink = np.random.default_rng(6).uniform(-1, 1, (2000, 4, 2)).view(complex)
    coarse, step = quantised(downlink, bits), 2 / 2**bits
    assert len(np.unique(coarse.view(float))) == 2**bits
    assert np.abs((coarse - downlink).view(float)).max() < step / 2 * (1 + 1e-9)
    assert np.var((coarse - downlink).view(float)) == pytest.approx(step**2 / 12, rel=0.03)
