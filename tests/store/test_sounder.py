"""The traces here are written from the format alone, and share no code with the importer."""

import json
import subprocess
import sys
import zipfile
import zlib
from contextlib import suppress

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import testbed
from testbed.store.imports import sounder
from testbed.store.imports.sounder import import_sounder
from testbed.workflows.files import import_recording
from tests.support import ROOT, codes, gaussian

RATE_HZ, PAD = 5e6, 100
WIFI = {"size": 64, "used": 52, "prefix": 16, "copies": 4}
LONE = {"size": 256, "used": 152, "prefix": 32, "copies": 1}  # One symbol a slot, as in Sounder's own examples.


def write_trace(
    path,
    star=False,
    antennas=5,
    frames=6,
    pilot=WIFI,
    channels=1,
    guard=1,
    arrival=(130, 130),
    snr_db=30,
    offset_hz=0.0,
    rotation_hz=0.0,
    late=0.0,
    seed=0,
):
    """Returns the true t / r over antenna 0's as a function of frequency; a star's reference comes last.

    `arrival` is the sample at which bursts reach a star's reference, and every other receiver. `offset_hz` and
    `late`, in samples, are each antenna's.
    """
    rng = np.random.default_rng(seed)
    size, prefix, nodes = pilot["size"], pilot["prefix"], antennas + star
    tones = np.arange(pilot["used"] + 1) - pilot["used"] // 2
    symbol = np.exp(2j * np.pi * np.outer(np.arange(size), tones) / size) @ 1j ** rng.integers(4, size=len(tones))
    symbol /= np.sqrt(np.mean(abs(symbol) ** 2))
    burst = np.tile(np.concatenate([symbol[size - prefix :], symbol]), pilot["copies"])
    length = len(burst) + 2 * PAD
    gain = np.exp(0.1 * rng.standard_normal((2, nodes)) + 2j * np.pi * rng.random((2, nodes)))
    delay = rng.uniform(-0.5, 0.5, (2, nodes)) + np.array([[1], [-1]]) * np.asarray(late)
    delay[1] += [arrival[1]] * antennas + [arrival[0]] * star
    echoes = gaussian(rng, nodes, nodes, 3) * [0, 0.3, 0.15] + np.exp(6j * rng.random((nodes, nodes, 1))) * [1, 0, 0]
    offset_hz = np.broadcast_to(offset_hz, nodes)

    def chains(cycles):
        return gain[..., None] * np.exp(-2j * np.pi * delay[..., None] * cycles)

    cycles = np.fft.fftfreq(2 * length)
    transmit, receive = chains(cycles)
    frame_slots = 1 + antennas + channels + 1 if star else antennas * guard

    def heard(rx, tx):
        air = echoes[min(rx, tx), max(rx, tx)] @ np.exp(-2j * np.pi * np.outer([0, 1.3, 2.9], cycles))
        clean = np.fft.ifft(np.fft.fft(burst, 2 * length) * transmit[tx] * air * receive[rx])[:length]
        slot = 1 + tx if star else tx // channels * channels * guard + tx % channels
        time_s = ((np.arange(frames)[:, None] * frame_slots + slot) * length + np.arange(length)) / RATE_HZ
        turned = clean * np.exp(2j * np.pi * (offset_hz[tx] - offset_hz[rx] + rotation_hz) * time_s)
        iq = 2000 * (turned + 0.1 + gaussian(rng, frames, length) * 10 ** (-snr_db / 20))
        return np.clip(np.round(iq.view(float)), -32768, 32767).astype(np.int16)

    with h5py.File(path, "w") as file:
        data = file.create_group("Data")
        shape = (2000, 1, 3, antennas + 1, 2 * length) if star else (2000, 1, antennas, antennas, 2 * length)
        samples = data.create_dataset(
            "Pilot_Samples", shape, ">i2", chunks=(1, 1, 1, 1, 2 * length), maxshape=(None, *shape[1:])
        )
        for one in range(antennas):
            if star:
                samples[:frames, 0, :2, one] = np.stack([heard(antennas, one), heard(one, antennas)], axis=1)
                samples[:frames, 0, 2, one] = rng.integers(-999, 999, (frames, 2 * length))  # a client
            for other in range(0 if star else antennas):
                if other // channels != one // channels:
                    samples[:frames, 0, one, other] = heard(other, one)
        counts = {
            "FFT_SIZE": size, "CP_LEN": prefix, "PREFIX_LEN": PAD, "POSTFIX_LEN": PAD, "SLOT_SAMP_LEN": length,
            "BS_FRAME_LEN": frame_slots, "ANT_OFFSET": 0, "ANT_TOTAL": antennas, "BS_CH_PER_RADIO": channels,
            "RECIPROCAL_CALIB": star, "FULL_MATRIX_MEAS": not star,
        }  # fmt: skip
        data.attrs.update({name: np.array([count], ">u4") for name, count in counts.items()})
        data.attrs.update(FREQ=[3.6e9], RATE=[RATE_HZ], OFDM_PILOT=(symbol / 8).view(float))
        data.attrs["BS_SDR_ID"] = [f"RF3E{index:06d}" for index in range(antennas // channels + star)]

    def truth(frequency_hz):
        ratio = np.divide(*chains(frequency_hz / RATE_HZ))
        return ratio / ratio[0]

    return truth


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
        ({"rotation_hz": RATE_HZ / (3 * 520)}, {}, "Every link turns"),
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


def hostile_files(folder):
    """{path: (format, reason)}, for both importers."""
    write_trace(genuine := folder / "genuine.hdf5", antennas=2, frames=2)
    shape, cases = (2, 1, 2, 2, 1040), {}
    link = "saveiq_w_tx/1/a/0/0/b"

    def case(kind, reason, **attributes):
        cases[path := folder / f"{len(cases)}.hdf5"] = kind, reason
        file = h5py.File(path, "w")
        if kind == "sounder":
            with h5py.File(genuine) as source:
                file.create_group("Data").attrs.update({**source["Data"].attrs, **attributes})
            return file, "Data/Pilot_Samples"
        file.create_group(link)["rxtime"] = [b"2024-01-01 00:00:00"]
        file["saveiq_w_tx/1"].attrs.update({"rxfreq": 1e9, "rxrate": 1e6, "txfile": "sent.iq"} | attributes)
        return file, f"{link}/rxsamples"

    def declared(kind, reason, shape, attributes=(), **options):
        file, name = case(kind, reason, **dict(attributes))
        with file:
            file.create_dataset(name, shape, ">i2" if kind == "sounder" else "c8", **options)

    for kind, dtype, size in (("sounder", ">i2", shape), ("shout", "c8", (1, 4160))):
        virtual = h5py.VirtualLayout(size, dtype)
        virtual[:] = h5py.VirtualSource(genuine, "Data/Pilot_Samples", size)
        for way in (h5py.ExternalLink(genuine, "Data/Pilot_Samples"), h5py.SoftLink("/elsewhere"), virtual):
            file, name = case(kind, "never followed")
            with file:
                file.create_virtual_dataset(name, way) if way is virtual else file.__setitem__(name, way)
        declared(kind, "never followed", size, external=[(str(genuine), 0, h5py.h5f.UNLIMITED)])
        declared(kind, "another method", size, compression="lzf")
        file, name = case(kind, "more than it declares")
        with file:
            bomb = file.create_dataset(name, size, dtype, chunks=size, compression="gzip")
            packer = zlib.compressobj()
            start, more = (packer.compress(bytes(2**20)) + packer.flush(zlib.Z_FULL_FLUSH) for _ in range(2))
            bomb.id.write_direct_chunk((0,) * len(size), start + more * 4096)

    slot = (1, 1, 1, 1, 1040)
    declared("sounder", "nothing was recorded", (2**40, *shape[1:]), chunks=slot)
    declared("sounder", "nothing was recorded", (2**40, *shape[1:]))
    declared("sounder", "antennas, and the limit is 512", (9, 1, 10**5, 10**5, 1040), {"ANT_TOTAL": 10**5}, chunks=slot)
    declared("sounder", "limits are 8 to 16384", (*shape[:4], 2**31), {"SLOT_SAMP_LEN": 2**30}, chunks=slot)
    declared("sounder", "limits are 8 to 4096", shape, {"FFT_SIZE": 2**20})
    declared("sounder", "chunks in a row", shape, chunks=(1,) * 5)
    declared("sounder", "bytes in a chunk", (10**5, *shape[1:]), chunks=(10**5, *shape[1:]))
    wide = {"ANT_TOTAL": 512, "BS_FRAME_LEN": 512, "FFT_SIZE": 304, "OFDM_PILOT": np.eye(608)[0]}
    declared("sounder", "channel values in a frame", (9, 1, 512, 512, 1040), wide, chunks=slot)
    declared("shout", "samples in a capture", (1, 2**40))
    declared("shout", "more captures", (2**40, 8))
    declared("shout", "bytes of samples", (2**10, 2**22))
    (folder / "sent.iq").write_bytes(gaussian(np.random.default_rng(0), 64).astype("<c8").tobytes())
    declared("shout", "period of its waveform", (1, 64), {"txrate": 1.0})
    with (folder / "long.iq").open("wb") as file:
        file.truncate(2**33)
    declared("shout", "samples in its waveform", (1, 64), {"txfile": "long.iq"})
    file, _ = case("shout", "more groups")
    with file:
        loop = file["saveiq_w_tx"].create_group("2")
        for index in range(100):
            loop[str(index)] = loop
    file, name = case("shout", "radios, and the limit is 256")
    with file:
        file[name] = np.ones((1, 64), "c8")
        for index in range(256):
            file[f"{link}{index}"] = file[link]

    for kind, method, reason in (
        ("shout", zipfile.ZIP_DEFLATED, "unpacks to"),
        ("sounder", zipfile.ZIP_BZIP2, "method"),
    ):
        cases[path := folder / f"{kind}.zip"] = kind, reason
        with zipfile.ZipFile(path, "w", method) as archive:
            archive.writestr("measurements.hdf5", bytes(1000))
            archive.filelist[0].file_size = 2**31  # It is refused unread, so the claim will do.

    # The library never gets past an entry of no size in its heap of strings.
    before, mark, heap = genuine.read_bytes().partition(b"GCOL")
    cases[path := folder / "endless.hdf5"] = "sounder", "is damaged"
    path.write_bytes(before + mark + heap[:12] + bytes(16) + heap[28:])
    return cases


CAPPED = """
import json, resource, sys
from pathlib import Path
import testbed.store.imports.contained, testbed.store.imports.shout, testbed.store.imports.sounder
from testbed.model.errors import InputError
from testbed.workflows.files import import_recording

testbed.store.imports.contained.STUCK_CPU_S = 0.5
held = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (held + 2**27,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (int(sum(resource.getrusage(resource.RUSAGE_SELF)[:2])) + 4,) * 2)
for path, kind in json.load(sys.stdin).items():
    try:
        import_recording(kind, Path(path), None, Path(path + ".npz"), False)
        print(json.dumps("imported"))
    except InputError as error:
        print(json.dumps(str(error)))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap on memory")
def test_both_importers_refuse_hostile_files_within_128_mib_and_a_few_seconds(tmp_path):
    cases = hostile_files(tmp_path)
    orders = json.dumps({str(path): kind for path, (kind, _) in cases.items()})
    done = subprocess.run([sys.executable, "-c", CAPPED], input=orders, capture_output=True, text=True, cwd=ROOT)
    assert (done.returncode, done.stderr) == (0, "")
    for (path, (_, reason)), line in zip(cases.items(), done.stdout.splitlines(), strict=True):
        assert reason in line
        assert str(path) in line
