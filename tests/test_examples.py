"""The live array's examples run as a user would run them, and print figures that show the calibration at work."""

import re
import runpy
import sys

import matplotlib.pyplot as plt
import pytest

from tests.support import ROOT

EXAMPLES = ("focus_tone", "own_ofdm", "phase_against_gain")
# Unlike the default in all that an example might assume.
OTHER_LAB = """\
carrier_hz: 915 MHz
sample_rate_hz: 2 MS/s
tx_gain_db: 6
rx_gain_db: -3
ofdm: {fft_size: 128, subcarriers: 72, prefix_samples: 32}
frame: DSU
radios:
  - {name: a, driver: sim, antennas: 2}
  - {name: b, driver: sim, antennas: 2, tx_gain_db: 3}
  - {name: c, driver: sim, antennas: 2}
users:
  - {name: u, driver: sim, antennas: USERS}
simulation: {latency_s: 20 us, dc_offset_dbfs: -35, drift_deg: 4, gain_step_deg: 2}
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs an example, on the other lab if `users` is given. Returns each printed line's text by its label."""

    def run_example(name, users=None):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name] + ["lab.yaml"] * bool(users))
        (tmp_path / "lab.yaml").write_text(OTHER_LAB.replace("USERS", str(users)))
        plt.switch_backend("agg")
        runpy.run_path(str(ROOT / f"examples/{name}.py"), run_name="__main__")
        plt.close("all")
        assert plt.imread(tmp_path / f"{name}.png").std() > 0
        return dict(line.split(": ", 1) for line in capsys.readouterr().out.splitlines())

    return run_example


def number(text):
    return float(text.split()[0])


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_is_short_and_imports_nothing_private(name):
    text = (ROOT / f"examples/{name}.py").read_text()
    assert len(text.splitlines()) < 60
    assert re.findall(r"(?m)^(?:from|import) testbed.*|\._\w+", text) == ["import testbed"]


@pytest.mark.parametrize(("users", "antennas", "least_db"), [(None, 16, 22), (1, 6, 13)])
def test_the_tone_is_focused(run, users, antennas, least_db):
    printed = run("focus_tone", users)
    assert printed[f"{antennas} antennas focus on {'u.0' if users else 'ue1.0'}"] == "pass"
    # N antennas in phase give at most N^2 times the power of one.
    assert least_db < number(printed["Power over one average antenna"]) < least_db + 2.6
    assert number(printed["Power over no calibration"]) > 3
    assert 98 < number(printed["Share of the ideal power"]) < 102


@pytest.mark.parametrize(("users", "served"), [(None, "ue1.0, ue1.1, ue2.0, ue2.1"), (2, "u.0, u.1"), (1, "u.0")])
def test_the_users_get_their_own_ofdm_frames(run, users, served):
    printed = run("own_ofdm", users)
    assert printed[f"{6 if users else 16} antennas send to {served}"] == "pass"
    assert "Null depth" not in printed if users == 1 else number(printed["Null depth"]) > 25
    assert re.fullmatch(r"0 of \d{4,}", printed["Bit errors"])
    assert 0.2 < number(printed["Expected phase error"]) < 4
    # No younger than the handover and the host's latency, and no more than a period older.
    assert 4.5 <= number(printed["Age of the phase"]) < 14.5


@pytest.mark.parametrize(("users", "gain_step_deg"), [(None, 0.5), (1, 2)])
def test_the_slope_of_phase_against_gain_is_the_simulators(run, users, gain_step_deg):
    printed = run("phase_against_gain", users)
    assert [printed[f"Gain {step_db:+d} dB"] for step_db in (0, -2, -4, -6, -8)] == ["pass"] * 5
    # Each slope is the difference of two chains' slopes.
    assert 0.5 < number(printed["RMS slope"]) / (2**0.5 * gain_step_deg) < 1.5
