"""A link that nothing can check never passes, however the calibration was made."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import testbed
from testbed.core.graph import Graph
from testbed.core.superposed_pilots import Pilots
from testbed.diagnostics import unverified
from testbed.estimators.superposed.equations import design, stacked
from testbed.plan.planner import plan
from testbed.simulation.labs import simulated_lab
from testbed.simulation.simulate import calibrations
from tests.support import NARROW, codes, command, gaussian, synthetic

ONE_RADIO = """\
carrier_hz: 2.45 GHz
sample_rate_hz: 7.68 MS/s
ofdm: {subcarrier_spacing_hz: 30 kHz, resource_blocks: 11}
radios: [{name: b210, driver: sim, antennas: 2}]
scheme: round-robin
rounds: 6
simulation: {seed: 1, faults: [{kind: not-reciprocal, at: b210.1}]}
"""
SCHEMES = ("grouped", "round-robin", "star", "daisy-chain", "loop", "pairs", "neighbours", "fast", "avalanche", "auto")


def estimate(h):
    return testbed.estimate(testbed.Soundings(h, np.arange(h.shape[3]), noise_var=1e-3))


def two_halves(rounds=1, still=True):
    """Antennas 0 to 3 and 4 to 7 hear their own half, and only the link 3 - 4 joins the halves."""
    half = np.arange(8) < 4
    linked = half[:, None] == half
    linked[3, 4] = linked[4, 3] = True
    return np.where(linked[:, :, None], synthetic(8, 32, rounds, snr_db=30, still=still)[0], np.nan)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("radios", [1, 2])
def test_two_antennas_are_unverified_in_every_round_of_every_scheme(scheme, radios):
    keys = {"groups": 2} if scheme == "grouped" else {}
    lab = simulated_lab(radios, 2 // radios, scheme=scheme, **keys, **NARROW)
    found = [codes(calibration.findings).get("unverified") for calibration in calibrations(lab, 4)]
    assert found == [lab.antenna_names] * 4


def test_one_radio_warns_in_a_run_its_replay_and_a_simulated_array(tmp_path):
    (lab := tmp_path / "lab.yaml").write_text(ONE_RADIO)
    run = command("run", lab, "--out", tmp_path / "out", "--json")
    replay = command("replay", tmp_path / "out", "--json")
    assert run.json["truth"]["phase_error_deg"] > 30
    for result in (run, replay):
        (finding,) = (one for one in result.json["findings"] if one["code"] == "unverified")
        assert (result.returncode, result.json["status"], finding["antennas"]) == (0, "warn", ["b210.0", "b210.1"])
        assert "the link b210.0 - b210.1." in finding["message"]
    assert codes(testbed.SimulatedArray(lab).calibration.findings)["unverified"] == ("b210.0", "b210.1")


def test_a_third_antenna_closes_a_loop():
    assert {one.status for one in calibrations(simulated_lab(1, 3, scheme="round-robin", **NARROW), 3)} == {"pass"}


def test_pairs_are_unverified_until_they_close_a_loop():
    found = [codes(one.findings) for one in calibrations(simulated_lab(1, 4, scheme="pairs", **NARROW), 6)]
    assert [one.get("unverified") for one in found] == [("ru1.0", "ru1.1", "ru1.2", "ru1.3"), ("ru1.3",), None, None]


@pytest.mark.parametrize("rounds", [1, 5])
def test_a_bridge_between_two_checked_halves_is_named(rounds):
    h = two_halves(rounds)
    h[:, 3, 4] *= np.exp(1.2j)
    (finding,) = estimate(h).findings
    assert (finding.code, finding.severity, finding.antennas) == ("unverified", "warn", ("4", "5", "6", "7"))
    assert "the link 3 - 4." in finding.message


def test_a_bridge_is_checked_by_a_channel_that_changes_alike_in_both_directions():
    h = two_halves(12, still=False)
    assert estimate(h).status == "pass"
    h[:, 3, 4] = gaussian(np.random.default_rng(1), 12, 32)
    assert estimate(h).status != "pass"


def test_links_of_noise_alone_close_no_loop():
    h = two_halves()
    noise = 10**-1.5 * gaussian(np.random.default_rng(1), *h.shape)
    assert codes(estimate(np.where(np.isnan(h), noise, h)).findings)["unverified"] == ("4", "5", "6", "7")


@pytest.mark.parametrize(("measured", "expected"), [(4, {"unverified": ("1", "2")}), (28, {})])
def test_a_loop_must_be_closed_on_most_of_the_band(measured, expected):
    h, _ = synthetic(3, 32, rounds=2, snr_db=30, still=True)
    h[:, 1, 2, measured:] = np.nan
    assert codes(estimate(h).findings) == expected


def test_a_group_that_uses_up_its_own_equations_is_unverified_though_others_are_spare():
    groups = [*([f"ru1.{channel}"] for channel in range(5)), ["ru2"]]
    lab = simulated_lab(2, 5, scheme="simultaneous", groups=groups, simulation={"snr_db": 40}, **NARROW)
    assert Pilots.of(plan(lab)).redundant_equations == 6
    assert codes(list(calibrations(lab, 2))[-1].findings)["unverified"] == lab.antenna_names[5:]


@pytest.mark.parametrize(
    ("scheme", "antennas", "faint", "named"),
    [
        ("round-robin", 2, None, (0, 1)),
        ("round-robin", 3, None, ()),
        ("round-robin", 3, (1, 2), (1, 2)),
        ("star", 4, None, (1, 2, 3)),
        ("pairs", 4, None, ()),
        ("fast", 4, None, (0, 1, 2, 3)),
        ("fast", 8, None, ()),
    ],
)
def test_a_schedule_is_judged_before_a_run(scheme, antennas, faint, named):
    lab, usable = simulated_lab(1, antennas, scheme=scheme, **NARROW), np.ones((antennas, antennas), dtype=bool)
    if faint:
        usable[faint] = False
    found = codes(unverified.of_schedule(plan(lab), usable, 0, lab.antenna_names))
    assert found.get("unverified", ()) == tuple(lab.antenna_names[antenna] for antenna in named)


@given(st.integers(2, 12), st.floats(0.1, 0.7), st.integers(0, 999))
def test_a_bridge_is_a_link_whose_loss_parts_its_ends(antennas, share, seed):
    graph = Graph.joining(~np.eye(antennas, dtype=bool))
    links = np.arange(len(graph.first))
    present = np.random.default_rng(seed).random(len(links)) < share
    parts = (graph.components(present & (links != link)) for link in links)
    parted = [part[graph.first[link]] != part[graph.second[link]] for link, part in enumerate(parts)]
    assert np.array_equal(graph.bridges(present), present & parted)


@given(st.lists(st.integers(1, 9), min_size=1, max_size=3), st.integers(4, 7), st.integers(0, 999))
def test_the_unchecked_groups_are_those_that_no_spare_equation_touches(large, singles, seed):
    rng, sizes = np.random.default_rng(seed), [*[1] * singles, *large]
    group = np.repeat(np.arange(len(sizes)), sizes)
    pilots = Pilots(len(sizes), group, np.exp(2j * np.pi * rng.random((len(group), 1))))
    air = gaussian(rng, len(group), len(group))
    heard = (air + air.T) @ (pilots.member.T * pilots.weight) * (1 - pilots.member.T)
    (rows,) = stacked(design(pilots, heard[None, :, :, None]))
    is_spare = np.diag(rows @ np.linalg.pinv(rows, 1e-9)).real < 1 - 1e-9
    touched = np.abs(rows[is_spare]).sum(axis=0) > 0
    expected = ~touched | (pilots.redundant_equations < 3)
    assert np.array_equal(unverified.unchecked_by_pilots(pilots), expected)
