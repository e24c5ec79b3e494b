"""Importing Sounder's traces."""

import zipfile
from contextlib import suppress

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import testbed
from testbed.commands.files import import_recording
from testbed.io.imports import sounder
from testbed.io.imports.sounder import import_sounder
from tests.io.traces import LONE, PAD, RATE_HZ, WIFI, write_trace
from tests.support import codes


def change(path, samples=None, **attributes):
    """`samples` changes the dataset in place, and an attribute of None is removed."""
    with h5py.File(path, "r+") as file:
        if samples:
            samples(file["Data/Pilot_Samples"])
        for name, value in attributes.items():
            file["Data"].attrs.pop(name, None)
            if value is not None:
                file["Data"].attrs[name] = np.atleast_1d(value)


def fill(index, value):
    return lambda samples: samples.__setitem__(index, value)


def worst_error(calibration, truth):
    """The root mean square relative error of the worst antenna that has a coefficient."""
    error = abs(calibration.coefficient / truth(calibration.frequency_hz) - 1) ** 2
    return np.sqrt(np.nanmax(error.mean(axis=1)))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "trace.hdf5"


@pytest.mark.parametrize(
    "how",
    [
        {},
        {"pilot": LONE},
        {"pilot": WIFI | {"prefix": 0}},
        {"antennas": 6, "channels": 2, "guard": 3, "rotation_hz": 20},
        {"star": True, "arrival": (178, 84)},
        {"star": True, "arrival": (178, 84), "pilot": LONE},
        {"star": True, "arrival": (290, 60), "rotation_hz": 20},
    ],
    ids=str,
)
def test_a_trace_gives_the_true_coefficients_and_the_reference_its_true_delay(path, how):
    truth = write_trace(path, **how)
    soundings, findings = import_sounder(path)
    calibration = testbed.estimate(soundings)
    assert list(codes(findings)) == list(codes(calibration.findings)) == ["unverified"] * ("star" in how)
    assert (calibration.rounds, soundings.carrier_hz) == (6, 3.6e9)
    assert calibration.frequency_offset_hz == pytest.approx(how.get("rotation_hz", 0), abs=0.3)
    assert np.isfinite(calibration.coefficient).all()
    assert worst_error(calibration, truth) < 0.035
    assert (soundings.radio[0], soundings.radio[1] == soundings.radio[0]) == ("RF3E000000", "channels" in how)


def test_the_stated_noise_is_the_scatter_between_frames(path):
    write_trace(path, antennas=3, frames=12, snr_db=10)
    soundings, _ = import_sounder(path)
    links = ~np.eye(3, dtype=bool)
    scatter = soundings.h[:, links].var(axis=0, ddof=1).mean()
    assert scatter / soundings.noise_var[:, links].mean() == pytest.approx(1, abs=0.06)


def test_old_names_and_other_containers_give_the_same_soundings(path, tmp_path):
    write_trace(path, star=True, antennas=2)
    new, _ = import_sounder(path)
    change(path, SYMBOL_LEN=520, SLOT_SAMP_LEN=None, FULL_MATRIX_MEAS=None, FFT_SIZE=None, ANT_OFFSET=None)
    with h5py.File(path, "r+") as file:
        samples = file["Data"].pop("Pilot_Samples")[:20]
        file["Data"].create_dataset("Pilot_Samples", data=samples, compression="gzip", shuffle=True)
    with zipfile.ZipFile(tmp_path / "packed.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(path, "../../escaped.hdf5")
    for source in (path, tmp_path, tmp_path / "packed.zip"):
        written = import_recording("Sounder", source, None, tmp_path / "s.npz", force=True).as_json()
        assert (written["rounds"], written["antennas"], written["directed_links"]) == (6, 3, 4)
        old = testbed.load_soundings(tmp_path / "s.npz")
        assert np.array_equal(old.h, new.h, equal_nan=True)
        assert (old.antenna, old.radio) == (("0", "1", "ref"), ("radio-0", "radio-1", "radio-2"))
    assert not (tmp_path.parent.parent / "escaped.hdf5").exists()


def test_missing_and_clipped_slots_are_left_out_and_times_keep_their_gaps(path):
    truth = write_trace(path, frames=8)
    change(path, fill(np.s_[3:5], 0))
    change(path, fill(np.s_[:8, 0, :, 4], 0))
    change(path, fill(np.s_[1, 0, 0, 2, 400:500], 32752))
    soundings, findings = import_sounder(path)
    assert codes(findings) == {"clipping": ("2",), "slots-missing": ("4",)}
    assert np.isnan(soundings.h[1, 2, 0]).all()
    assert soundings.time_s[:, 0, 2] == pytest.approx((np.array([0, 1, 2, 5, 6, 7]) * 5 + 2) * 520 / RATE_HZ)
    assert worst_error(testbed.estimate(soundings), truth) < 0.02


@pytest.mark.parametrize("star", [False, True])
@pytest.mark.parametrize(
    ("code", "fault", "size", "pilot"),
    [
        ("timing", "late", 12, WIFI),
        ("timing", "late", 80, WIFI),
        ("unlocked-reference", "offset_hz", 15, LONE),
        ("unlocked-reference", "offset_hz", None, WIFI),
        ("unlocked-reference", "offset_hz", None, LONE),
    ],
)
def test_a_radio_that_is_late_or_off_the_carrier_is_named_and_left_out(path, star, code, fault, size, pilot):
    slot_samples = pilot["copies"] * (pilot["size"] + pilot["prefix"]) + 2 * PAD
    # At half the frame rate, every frame gives the same wrong coefficient.
    size = size or RATE_HZ / (2 * slot_samples * (8 if star else 5))
    truth = write_trace(path, star, pilot=pilot, **{fault: size * (np.arange(5 + star) == 3)})
    soundings, findings = import_sounder(path)
    assert codes(findings) == {code: ("3",)} | ({"unverified": ()} if star else {})
    calibration = testbed.estimate(soundings)
    assert list(np.flatnonzero(np.isnan(calibration.coefficient[:, 0]))) == [3]
    assert calibration.status == "warn"
    assert worst_error(calibration, truth) < 0.035


def test_a_calibration_that_may_not_last_is_said_to(path):
    write_trace(path, antennas=3, frames=20, offset_hz=[0, 0, 5])
    assert codes(import_sounder(path)[1]) == {"drift": ("2",)}
    write_trace(path, antennas=3, frames=1)
    assert codes(import_sounder(path)[1]) == {"drift-unknown": ()}


def test_part_of_a_long_or_split_trace_is_taken_and_said(path, monkeypatch):
    truth = write_trace(path)
    with h5py.File(path, "r+") as file:
        samples = file["Data"].pop("Pilot_Samples")[:6, :, :, 2:]
        file["Data/Pilot_Samples"] = samples
    change(path, ANT_OFFSET=2)
    monkeypatch.setattr(sounder, "MOST_OUTPUT_VALUES", 4 * 3 * 3 * 52)
    soundings, findings = import_sounder(path)
    assert list(codes(findings)) == ["trace-shortened", "trace-split"]
    assert (soundings.h.shape, soundings.antenna) == ((4, 3, 3, 52), ("2", "3", "4"))
    assert worst_error(testbed.estimate(soundings), lambda hz: truth(hz)[2:] / truth(hz)[2]) < 0.035


@pytest.mark.parametrize(
    ("how", "changes", "reason"),
    [
        ({"star": True}, {"samples": fill(np.s_[:6, 0, 1], 0)}, "Pilot 1, .* is empty"),
        ({"star": True, "offset_hz": [0, 0, 0, 20]}, {}, "reference node is off"),
        ({"offset_hz": [0, 200, 700]}, {}, "one frequency reference"),
        ({"rotation_hz": RATE_HZ / (3 * 520)}, {}, "Every link's phase rotates"),
        ({}, {"DL_CAL_SLOTS": 1}, "Agora"),
        ({}, {"FULL_MATRIX_MEAS": 0}, "internal_measurement"),
        ({}, {"samples": fill(np.s_[:6], 0)}, "nothing was recorded"),
        ({}, {"samples": fill(np.s_[:6, :, :, :, 0], -32768)}, "No link is left.* Lower the gains"),
        ({}, {"OFDM_PILOT": np.random.default_rng(1).standard_normal(128)}, "OFDM_PILOT is in none"),
        ({"snr_db": -15}, {}, "OFDM_PILOT is in none"),
        ({"pilot": LONE, "arrival": (0, 240)}, {}, "no whole symbol"),
        ({"pilot": LONE | {"prefix": 0}}, {}, "no cyclic prefix"),
        ({}, {"CP_LEN": 15}, "no whole number of symbols"),
        ({}, {"RATE": None}, "RATE is missing"),
    ],
)
def test_a_trace_that_cannot_give_a_calibration_is_refused(path, how, changes, reason):
    write_trace(path, antennas=3, **how)
    change(path, **changes)
    with pytest.raises(testbed.InputError, match=reason):
        import_sounder(path)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    path = tmp_path_factory.mktemp("small") / "trace.hdf5"
    write_trace(path, star=True, antennas=2, frames=2)
    with h5py.File(path) as file:
        return path, path.read_bytes(), sorted(file["Data"].attrs)


ODD_VALUES = st.none() | st.integers(-1, 2**33) | st.integers(0, 9) | st.floats() | st.sampled_from([b"../x", [1, 2]])


@given(st.data())
def test_any_attribute_gives_soundings_or_a_refusal(small, data):
    path, content, names = small
    path.write_bytes(content)
    change(path, **data.draw(st.dictionaries(st.sampled_from(names), ODD_VALUES, min_size=1, max_size=2)))
    with suppress(testbed.InputError):
        import_sounder(path)


@given(st.data())
def test_a_file_that_is_cut_short_is_refused(small, data):
    path, content, _ = small
    path.write_bytes(content[: data.draw(st.integers(0, len(content) - 1))])
    with pytest.raises(testbed.InputError):
        import_sounder(path)
