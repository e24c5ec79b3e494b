import pickle
import shutil

import numpy as np
import pytest
from scipy.special import sici

import testbed
from testbed.config.lab_file import parse_lab
from testbed_drivers.sim.coupling import dipole_impedance_ohm, dipole_scattering

LAB = """\
carrier_hz: 23.5 GHz
sample_rate_hz: 7.68e6
ofdm: {subcarrier_spacing_hz: 30e3, resource_blocks: 11}
radios: [{name: a, driver: sim, antennas: 4}, {name: b, driver: sim, antennas: 4}]
simulation: {s_parameters: my array.s4p}
"""


@pytest.mark.parametrize("apart", [0.1, 0.5, 1.3])
def test_dipoles_side_by_side_have_the_impedance_of_the_closed_form(apart):
    slant = np.hypot(apart, 0.5)
    sine, cosine = sici(2 * np.pi * np.array([apart, slant + 0.5, slant - 0.5]))
    found = dipole_impedance_ohm(np.array([[0, 0, 0], [0, apart, 0]]))
    assert found[0, 1] == pytest.approx(30 * (cosine - 1j * sine) @ [2, -1, -1], abs=1e-3)


def test_dipoles_are_passive_and_reciprocal():
    scattering = dipole_scattering(
        np.array([(x / 2, y / 2, z * 0.6) for x in range(4) for y in range(3) for z in (0, 1)])
    )
    assert np.linalg.norm(scattering, 2) < 1
    assert scattering == pytest.approx(scattering.T)


@pytest.fixture
def folder(public_data, tmp_path):
    shutil.copyfile(public_data / "patch-array" / "Sweep_DV231.s4p", tmp_path / "my array.s4p")
    return tmp_path


def test_a_touchstone_file_is_read_at_the_carrier(folder):
    lab = parse_lab(LAB, folder / "lab.yaml").lab
    lab.check()
    found = complex(*lab.simulation.s_matrix[0][1])
    assert (abs(found), np.angle(found, deg=True)) == pytest.approx((0.1027016, 77.5688))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("23.5 GHz", "3.5 GHz", "reaches from 21 to 31 GHz"),
        ("b, driver: sim, antennas: 4", "b, driver: sim, antennas: 2", "4 ports"),
        ("my array", "none", "No such file"),
        ("my array", "pickled", "not a Touchstone file"),
        ("s_parameters: my array.s4p", "s_matrix: [[[2, 0]]]", "passive"),
    ],
)
def test_s_parameters_that_do_not_fit_are_refused_with_their_line(folder, old, new, words):
    (folder / "pickled.s4p").write_bytes(pickle.dumps({"a": 1}))

    def checked():
        with (lab_file := parse_lab(LAB.replace(old, new), folder / "lab.yaml")).locating():
            lab_file.lab.check()

    with pytest.raises(testbed.InputError, match=rf"lab\.yaml:5: simulation\.s_.*{words}"):
        checked()
