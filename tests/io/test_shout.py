import shlex
import shutil
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import testbed
from testbed.core.run_config import LINK_ESTIMATORS
from testbed.experiments.accuracy import held_out_residual_db
from testbed.io.imports.shout import import_shout
from tests.support import codes, command, gaussian, phase_error_deg, synthetic

RNG = np.random.default_rng(7)
WAVEFORMS = {
    "full-band code": RNG.choice([1.0 + 0j, -1.0], 1023),
    "chirp off the carrier": np.exp(2j * np.pi * (0.1 * np.arange(1500) + 0.05 * np.arange(1500) ** 2 / 1500)),
    "narrow with silence": np.append(np.zeros(700), np.convolve(gaussian(RNG, 2000), np.hanning(12)) / 3),
    "longer than a capture": np.convolve(gaussian(RNG, 6000), np.hanning(6), "same") / 2,
}


def write_shout(folder, waveform, rotation_hz=0.0, radios=4, tx_gains=("27.0",), offsets_hz=None, common_hz=0):
    """A recording as Shout lays it out, with fractional delays and DC offsets. Returns the true t / r."""
    rng = np.random.default_rng(1)
    h, truth = synthetic(radios, 1, still=True, seed=4)
    waveform.astype(np.complex64).tofile(folder / "sent.iq")
    cycles = np.fft.fftfreq(len(waveform))
    with h5py.File(folder / "measurements.hdf5", "w") as file:
        epoch = file.create_group("saveiq_w_tx/1700000000")
        epoch.attrs.update(rxfreq=3.4e9, rxrate=220e3, txfile="/users/someone/sent.iq")
        epoch["wo_tx/30.0/node0/rxsamples"] = np.zeros((0, 4096), np.complex64)
        for tx in range(radios):
            start_s = 60 * tx + np.cumsum(rng.integers(9, 13, 4))
            for rx, gain in ((rx, gain) for rx in range(radios) if rx != tx for gain in tx_gains):
                delays = rng.uniform(0, len(waveform), (4, 1))
                looped = np.fft.ifft(np.fft.fft(waveform) * np.exp(-2j * np.pi * cycles * delays))
                phasor = np.exp(2j * np.pi * (rotation_hz * start_s[:, None] + (gain != "27.0") * rng.random()))
                heard = h[0, rx, tx, 0] * phasor * looped[:, np.arange(4096) % len(waveform)]
                if offsets_hz is not None:
                    offset_hz = offsets_hz[tx] - offsets_hz[rx] + common_hz
                    heard = heard * np.exp(2j * np.pi * offset_hz * (start_s[:, None] + np.arange(4096) / 220e3))
                group = epoch.create_group(f"node{tx}/{gain}/30.0/node{rx}")
                group["rxsamples"] = (1e-3 * (heard + 0.5 + 0.05 * gaussian(rng, 4, 4096))).astype(np.complex64)
                stamps = [datetime(2024, 1, 31, 23, 58) + timedelta(seconds=s + 0.02 * rx + 0.03) for s in start_s]
                group["rxtime"] = [str(stamp).encode() for stamp in stamps]
    return truth


@pytest.mark.parametrize("name", WAVEFORMS)
def test_any_waveform_gives_the_true_coefficients(tmp_path, name):
    truth = write_shout(tmp_path, WAVEFORMS[name], rotation_hz=0.073)
    soundings, findings = import_shout(tmp_path, None)
    calibration = testbed.estimate(soundings)
    assert (findings, calibration.status, soundings.carrier_hz) == ([], "pass", 3.4e9)
    assert calibration.frequency_offset_hz == pytest.approx(0.073, abs=1e-4)
    assert phase_error_deg(calibration.coefficient, truth) < 2


def test_the_stated_noise_is_the_scatter_between_repeats(tmp_path):
    write_shout(tmp_path, WAVEFORMS["narrow with silence"], radios=6)
    soundings, _ = import_shout(tmp_path / "measurements.hdf5", tmp_path / "sent.iq")
    links = ~np.eye(6, dtype=bool)
    ratio = soundings.h[:, links].var(axis=0, ddof=1) / soundings.noise_var[:, links].mean(axis=0)
    assert ratio.mean() == pytest.approx(1, abs=0.3)


def test_captures_at_other_gains_are_left_out(tmp_path):
    truth = write_shout(tmp_path, WAVEFORMS["full-band code"], tx_gains=("9.0", "27.0"))
    soundings, findings = import_shout(tmp_path, None)
    assert list(codes(findings)) == ["settings-differ"]
    assert phase_error_deg(testbed.estimate(soundings).coefficient, truth) < 1


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (gaussian(RNG, 1023).astype(np.complex64).tobytes(), "in none of the captures"),
        (np.exp(0.2j * np.pi * np.arange(1000)).astype(np.complex64).tobytes(), "single tone"),
        (bytes(800), "silent"),
        (b"not iq at all", "not raw complex64"),
    ],
    ids=["another", "tone", "silence", "text"],
)
def test_a_waveform_that_cannot_be_the_one_is_refused(tmp_path, content, reason):
    write_shout(tmp_path, WAVEFORMS["full-band code"], radios=2)
    (tmp_path / "other.iq").write_bytes(content)
    with pytest.raises(testbed.InputError, match=reason):
        import_shout(tmp_path, tmp_path / "other.iq")


@pytest.mark.parametrize("name", WAVEFORMS)
@pytest.mark.parametrize("offsets_hz", [(0, 25, -26, 60), (0, 8000, -3100.5, 740)], ids=str)
def test_radios_with_no_shared_reference_fail_with_their_offsets(tmp_path, name, offsets_hz):
    write_shout(tmp_path, WAVEFORMS[name], offsets_hz=offsets_hz)
    _, findings = import_shout(tmp_path, None, found := {})
    assert [(one.code, one.severity) for one in findings] == [("unlocked-reference", "fail")]
    # In a chirp, a few cycles in a period are as good as a delay.
    assert np.allclose(list(found.values()), offsets_hz, atol=500 if "chirp" in name and max(offsets_hz) > 99 else 1.5)


def test_one_radio_that_is_off_is_left_out_and_a_common_offset_is_removed(tmp_path):
    truth = write_shout(tmp_path, WAVEFORMS["full-band code"], radios=5, offsets_hz=(0, 0, 0, 0, 412), common_hz=90)
    soundings, findings = import_shout(tmp_path, None)
    assert [(one.severity, len(one.antennas)) for one in findings] == [("warn", 5), ("warn", 1)]
    assert ("+90.0 Hz" in findings[0].message, "node4 +412.0 Hz" in findings[1].message) == (True, True)
    coefficient = testbed.estimate(soundings).coefficient
    assert (phase_error_deg(coefficient[:4], truth[:4]) < 2, np.isnan(coefficient[4]).all()) == (True, True)


def test_the_command_then_exits_with_1_and_writes_nothing(tmp_path):
    write_shout(tmp_path, WAVEFORMS["full-band code"], radios=2, offsets_hz=(0, 900))
    result = command("import", "shout", tmp_path, "--out", tmp_path / "s.npz", "--json")
    assert (result.returncode, result.json["output"], (tmp_path / "s.npz").exists()) == (1, None, False)
    assert result.json["carrier_offset_hz"] == pytest.approx({"node0": 0, "node1": 900}, abs=0.5)


def test_each_recording_that_a_zip_lists_can_be_given(tmp_path):
    for radios, name in ((2, "mon day"), (3, "tuesday")):
        (folder := tmp_path / "all" / name).mkdir(parents=True)
        write_shout(folder, WAVEFORMS["full-band code"], radios=radios)
    shutil.copy(folder / "sent.iq", tmp_path)
    with pytest.raises(testbed.InputError, match="2 Shout recordings") as caught:
        import_shout(Path(shutil.make_archive(str(tmp_path / "runs"), "zip", tmp_path / "all")), None)
    listed = [word.rstrip(",") for word in shlex.split(str(caught.value).partition("Give one of: ")[2])]
    paths = [*map(Path, listed), tmp_path / "runs.zip/tuesday"]
    assert [len(import_shout(path, None)[0].antenna) for path in paths] == [2, 3, 3]


def test_other_files_are_refused(tmp_path):
    h5py.File(tmp_path / "empty.hdf5", "w").close()
    (tmp_path / "text.zip").write_text("hello")
    (tmp_path / "lone").mkdir()
    write_shout(tmp_path / "lone", WAVEFORMS["full-band code"], radios=2)
    (tmp_path / "lone" / "sent.iq").unlink()
    (tmp_path / "nothing").mkdir()
    for name, reason in {
        "empty.hdf5": "not laid out",
        "text.zip": "not a whole",
        "absent": "no such",
        "lone": "--waveform",
        "nothing": "0 Shout recordings",
    }.items():
        with pytest.raises(testbed.InputError, match=reason):
            import_shout(tmp_path / name, None)


def test_the_name_of_the_waveform_cannot_lead_to_another_folder(tmp_path):
    (folder := tmp_path / "lab" / "run").mkdir(parents=True)
    write_shout(folder, WAVEFORMS["full-band code"], radios=2)
    for copy in ("sent.iq", "lab/private", "lab/shared.iq"):
        shutil.copy(folder / "sent.iq", tmp_path / copy)
    (folder / "sent.iq").unlink()
    for name in (str(tmp_path / "sent.iq"), "../../sent.iq", "../private", "..", "x" * 5000, "/sender/shared.iq"):
        with h5py.File(folder / "measurements.hdf5", "r+") as file:
            file["saveiq_w_tx/1700000000"].attrs["txfile"] = name
        if "shared" in name:
            assert import_shout(folder, None)[1] == []
        else:
            with pytest.raises(testbed.InputError, match="not beside"):
                import_shout(folder, None)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    folder = tmp_path_factory.mktemp("small")
    write_shout(folder, WAVEFORMS["full-band code"][:63], radios=2)
    return folder / "measurements.hdf5", (folder / "measurements.hdf5").read_bytes()


@given(
    st.sampled_from(["rxfreq", "rxrate", "txrate", "txfile", "timezone"]),
    st.floats() | st.sampled_from([1e12, 1e10, "", "America", "../../etc/passwd", "/", [1, 2], 1j]),
)
def test_any_attribute_gives_soundings_or_a_refusal(small, name, value):
    path, content = small
    path.write_bytes(content)
    with h5py.File(path, "r+") as file:
        file["saveiq_w_tx/1700000000"].attrs[name] = value
    with suppress(testbed.InputError):
        import_shout(path, None)


def test_real_x310s(public_data, tmp_path):
    imported = command("import", "shout", public_data / "powder-x310", "--out", tmp_path / "s.npz", "--json").json
    assert (imported["rounds"], imported["antennas"], imported["directed_links"]) == (4, 7, 42)
    result = command("estimate", tmp_path / "s.npz", "--out", tmp_path / "c.npz", "--json")
    assert (result.returncode, result.json["status"]) == (0, "warn")
    assert result.json["frequency_offset_hz"] == pytest.approx(-0.109, abs=0.001)
    soundings = testbed.load_soundings(tmp_path / "s.npz")
    for estimator in LINK_ESTIMATORS:
        residual_db, rotation_hz = held_out_residual_db(soundings, estimator, fitted=[0, 1])
        assert residual_db <= (-12.3 if estimator == "ml" else -10 if estimator == "linear-array" else -11)
        assert rotation_hz == pytest.approx(-0.109, abs=0.001)

    shutil.unpack_archive(next((public_data / "powder-x310").glob("*.zip")), tmp_path / "unpacked")
    unpacked, _ = import_shout(tmp_path / "unpacked", next((public_data / "powder-x310").glob("*.iq")))
    assert np.array_equal(unpacked.h, soundings.h, equal_nan=True)
