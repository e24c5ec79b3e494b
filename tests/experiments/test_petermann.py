import math
import runpy

import numpy as np
import pytest
from scipy.stats import norm

from testbed.core.errors import InputError
from testbed.experiments.papers.petermann import coupled, feedback_bits
from testbed.experiments.papers.petermann.bit_errors import Traffic, pre_equaliser
from testbed.experiments.papers.petermann.calibration import (
    calibrated,
    calibrated_in_fixed_point,
    diagonal_rows,
    equations_of,
)
from testbed.experiments.papers.petermann.channels import Sites, estimated, gaussian, spread
from testbed.experiments.papers.petermann.cordic import Cordic
from testbed_drivers.sim.coupling import dipole_scattering, drawn_reflections
from tests.support import ROOT


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def tool(capsys):
    def run(line):
        runpy.run_path(str(ROOT / "tools" / "cordic.py"))["main"](line.split())
        return capsys.readouterr().out.splitlines()

    return run


def mean_square(values):
    return np.mean(np.abs(values) ** 2)


def test_links_have_the_power_mismatch_and_error_that_were_asked_for(rng):
    sites = Sites.drawn(rng, 1000, -20)
    for one in (sites, sites.in_sight(rng, 10)):
        uplink, downlink = one.links(spread(8))
        assert mean_square(uplink) == pytest.approx(1.01, rel=0.02)
        assert mean_square(downlink - uplink) == pytest.approx(0.02, rel=0.05)
    assert mean_square(estimated(uplink, rng) - uplink) == pytest.approx(1e-4, rel=0.02)


def test_coupled_links_are_the_papers_10_and_11(rng):
    plain = Sites.drawn(rng, 1, -20)
    links = plain.coupled(np.random.default_rng(1), 0.25).links(np.array([37]))[:, 0, 0]
    sending, receiving = drawn_reflections(0.1, 1e-3, (2, 4), np.random.default_rng(1))
    scattering = dipole_scattering(np.array([[n / 4, 0, 0] for n in range(4)]))
    air = np.fft.fft(plain.taps[0], 256, axis=0)[37].T
    for found, reflection, gains in zip(links, (receiving, sending), (plain.receive, plain.transmit), strict=True):
        assert np.allclose(found.T, air @ np.linalg.inv(np.eye(4) - np.diag(reflection) @ scattering) @ gains[0])


def test_full_matrices_take_three_carriers_as_the_paper_counts(rng):
    sites = Sites.drawn(rng, 5, -20).coupled(rng, 0.25)
    uplink, downlink = sites.links(spread(7))

    def error(carriers, full):
        solution = equations_of(*sites.links(spread(carriers)), coupled=full).solve("tls")
        return mean_square(calibrated(uplink, *solution) - downlink)

    assert sites.truly_calibrated(uplink) == pytest.approx(downlink)
    assert error(3, True) < 1e-20
    assert min(error(2, True), error(64, False)) > 1e-5


def test_the_pre_equaliser_is_the_papers(rng):
    g = 3 * gaussian(rng, 20, 3, 4)
    adjoint = g.conj().swapaxes(1, 2)
    assert pre_equaliser(g.swapaxes(1, 2), 0.7) == pytest.approx(adjoint @ np.linalg.inv(g @ adjoint + 0.7 * np.eye(3)))


def test_streams_that_do_not_meet_have_the_bit_errors_of_16_qam(rng):
    downlink = np.tile(np.eye(4, dtype=complex), (4000, 1, 1))
    noise_var = 262 / 256 / 4 / 10**0.8
    # MMSE shrinks the symbols and the noise alike, and the thresholds stay at 0 and 2 steps.
    threshold, sigma = 2 * (1 + 4 * noise_var), np.sqrt(10 * noise_var / 2)
    gaps = np.array([1, 3, threshold - 1, threshold + 1, 3 - threshold])
    expected = (norm.sf(gaps / sigma).sum() - norm.sf((3 + threshold) / sigma)) / 4
    assert Traffic.over(downlink, rng).error_rates(downlink, [8]) == pytest.approx([expected], rel=0.03)


def test_adjacent_carriers_tell_less_than_spread_ones():
    apart, adjacent = (coupled.trial(-30, together, [16], [40], 20, seed=0) for together in (False, True))
    assert apart["plain"] == adjacent["plain"]
    assert apart["solved"][0][0][0] < min(apart["plain"][0], adjacent["solved"][0][0][0]) / 3


def test_each_draw_reports_on_its_own_scale(rng):
    level = np.array([1, 1024])[:, None, None, None]
    coarse = feedback_bits.reported(gaussian(rng, 1, 3, 2, 2) * level, 3) / level
    assert coarse[0] == pytest.approx(coarse[1])


def test_a_feedback_bit_quarters_what_rounding_adds():
    found = feedback_bits.trial(6, 400, seed=0)
    # Three free coefficients are fitted to 24 links.
    assert found["exact"] == pytest.approx(found["ideal"] * (1 + 3 / 24), rel=0.04)
    three, four = np.array(found["coarse"][1:3]) - found["exact"]
    assert three / four == pytest.approx(4, rel=0.25)


def by_hand(pairs, bits, rotations, rounding):
    """One pass as firmware_notes/cordic.md gives it, in Python's unbounded integers."""

    def shifted(word, places):
        return (word + rounding * (2**places // 2)) // 2**places

    if pairs[0][0] < 0:
        pairs = [(-x, -y) for x, y in pairs]
    for i in range(rotations):
        d = 1 if pairs[0][1] < 0 else -1
        pairs = [(x - d * shifted(y, i), y + d * shifted(x, i)) for x, y in pairs]
        assert all(abs(word) < 2 ** (bits + 1) for pair in pairs for word in pair)
    top = 2 ** (bits - 1)
    scale = round(top * math.prod(math.cos(math.atan(2**-i)) for i in range(rotations)))
    pairs = [[max(-top, min(top - 1, shifted(word * scale, bits - 1))) for word in pair] for pair in pairs]
    pairs[0][1] = 0
    return pairs


def words_in(lines, bits):
    """[line][pair] of (x, y), or of (real, imaginary)."""
    words = np.array([[int(word, 16) for word in line.split()] for line in lines if not line.startswith("//")])
    return (words - (words >> bits - 1 << bits)).reshape(len(words), -1, 2).tolist()


@pytest.mark.parametrize(("bits", "rotations", "rounding"), [(16, 11, False), (14, 16, True), (28, 28, True)])
def test_the_vectors_of_a_pass_are_true_to_the_bit(tool, bits, rotations, rounding):
    lines = tool(f"pass --draws 100 --word-bits {bits} --rotations {rotations}" + " --rounding" * rounding)
    vectors = words_in(lines, bits)
    assert len(vectors) == 5**4 + 100
    for pairs in vectors:
        assert pairs[2:] == by_hand(pairs[:2], bits, rotations, rounding)


def test_the_vectors_of_the_solver_are_true_to_the_bit(tool):
    def triangle(rows, columns):
        for j in range(columns):
            for row in rows[j:]:
                row[j:] = by_hand(row[j:], 16, 11, False)
            for row in rows[j + 1 :]:
                places = [(k, part) for k in range(j, len(row)) for part in (0, 1)]
                rotated = by_hand([(rows[j][k][part], row[k][part]) for k, part in places], 16, 11, False)
                for (k, part), pair in zip(places, rotated, strict=True):
                    rows[j][k][part], row[k][part] = pair
        return rows

    vectors = words_in(tool("solver --carriers 2 --draws 5"), 16)
    assert len(vectors) == 5
    for entries in vectors:
        r = triangle([entries[n : n + 4] for n in range(0, 32, 4)], 4)
        both = [
            [[r[k][n][0], -r[k][n][1]] for k in range(4)] + [[4096 * (k == n), 0] for k in range(4)] for n in range(4)
        ]
        assert entries[32:] == [[real, -imaginary] for real, imaginary in triangle(both, 3)[3][4:]]


@pytest.mark.parametrize("rotations", [6, 10])
def test_a_pass_keeps_lengths_and_misses_the_angle_by_at_most_its_last_step(rng, rotations):
    cordic, steering = Cordic(24, 20, rotations), np.exp(2j * np.pi * rng.random(2000))
    x, y = cordic.rotated(cordic.words_of(np.stack([steering, steering]))) / 2**20
    assert np.hypot(x[1], y[1]) == pytest.approx(1, abs=1e-4)
    assert np.abs(np.arctan2(y[1], x[1])).max() == pytest.approx(2.0 ** (1 - rotations), rel=0.05)


def test_long_words_give_the_floating_point_answer(rng):
    uplink, downlink = estimated(Sites.drawn(rng, 20, -20, antennas=3).links(spread(2)), rng)
    fixed = calibrated_in_fixed_point(uplink, diagonal_rows(uplink, downlink), Cordic(28, 24, 24))
    assert fixed == pytest.approx(calibrated(uplink, *equations_of(uplink, downlink).solve("tls-qr")), abs=1e-4)


def test_in_the_table_a_micro_rotation_gains_6_db_until_the_words_are_too_short(tool):
    errors_db = np.array([line.split("|")[4:-1] for line in tool("table --draws 100")[4:]], dtype=float)
    assert np.diff(errors_db[-1, :3]) == pytest.approx(-12, abs=2.5)
    assert errors_db[0, -1] > errors_db[0, 2] - 3


@pytest.mark.parametrize(
    "line", ["pass --word-bits 32", "pass --fraction-bits 15", "solver --rotations 0", "table --draws 0"]
)
def test_the_tool_refuses_what_it_cannot_model(tool, line):
    with pytest.raises(SystemExit, match="2"):
        tool(line)


def test_too_few_equations_are_refused(rng):
    with pytest.raises(InputError, match="too few"):
        Cordic().null_vector(gaussian(rng, 1, 3, 4))
