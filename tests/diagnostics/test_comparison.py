from dataclasses import replace

import numpy as np
import pytest

import testbed
from testbed.commands.compare import compare_files
from testbed.diagnostics.comparison import compare
from testbed.simulation.labs import simulated_lab
from testbed.simulation.simulate import calibrations
from tests.support import NARROW, codes, command, synthetic


@pytest.fixture(scope="module")
def two():
    """Two calibrations of one array, from different rounds."""
    first, *_, last = calibrations(simulated_lab(3, 3, average_rounds=1, **NARROW), 6)
    return first, last


def changed(calibration, antenna, factor):
    coefficient = calibration.coefficient.copy()
    coefficient[antenna] *= factor
    return replace(calibration, coefficient=coefficient)


def test_two_moments_agree_once_each_radios_phase_is_out(two):
    result = compare(*two)
    assert (result.findings, result.radio_phase_deg["ru1"]) == ([], 0)
    assert max(map(abs, result.radio_phase_deg.values())) > 5
    assert 0.7 < np.mean([one.ratio for one in result.differences[1:]]) < 1.3
    assert compare(two[0], two[0]).findings == []


@pytest.mark.parametrize("antenna", [1, 3, 8])
def test_a_chain_that_changed_is_named_with_its_change(two, antenna):
    factor = 10 ** (1 / 20) * np.exp(1j * (np.radians(20) - 2e-9 * np.pi * two[1].frequency_hz * 7))
    result = compare(two[0], changed(two[1], antenna, factor))
    assert [(one.code, one.severity, one.antennas) for one in result.findings] == [
        ("calibrations-differ", "fail", (two[0].antenna[antenna],))
    ]
    assert np.allclose(result.differences[antenna][1:4], [1, 20, 7], atol=[0.2, 1, 1.5])


def test_at_one_moment_a_radios_phase_is_a_difference(two):
    result = compare(two[0], changed(two[0], slice(3, 6), 1j))
    assert (codes(result.findings), result.radio_phase_deg) == ({"calibrations-differ": two[0].antenna[3:6]}, {})


def test_other_references_orders_and_bands_are_brought_together():
    h, _ = synthetic(4, 1, snr_db=40)
    h, names = h * np.ones(32), np.array(list("abcd"))
    first = testbed.estimate(testbed.Soundings(h, np.arange(32) * 3e4, noise_var=1e-4, antenna=names))
    part = testbed.Soundings(h[:, :0:-1, :0:-1, :8], np.arange(8) * 7e4, noise_var=1e-4, antenna=names[:0:-1])
    result = compare(first, testbed.estimate(part))
    assert (result.reference, codes(result.findings)) == ("d", {"not-compared": ("a",)})
    with pytest.raises(testbed.InputError, match="one array"):
        compare(first, replace(first, antenna=tuple("wxyz")))
    with pytest.raises(testbed.InputError, match="same band"):
        compare(first, replace(first, frequency_hz=first.frequency_hz + 1e7))


def test_the_command_takes_files_and_folders(recorded, tmp_path):
    folder, _ = recorded
    last = testbed.load_calibration(folder / "calibration.npz")
    changed(changed(last, 3, -1), 4, np.nan).save(tmp_path / "c.npz")
    result = command("compare", folder, tmp_path / "c.npz", "--json")
    assert (result.returncode, [one["antennas"] for one in result.json["findings"]]) == (1, [["b.1"], ["c.0"]])
    assert abs(result.json["antennas"][3]["phase_deg"]) == pytest.approx(180)
    assert compare_files(folder / "calibration.npz", folder).status == "pass"
