"""Soundings and calibrations, in Python and on disk."""

import json

import numpy as np
import pytest
from scipy.io import savemat

import testbed
from tests.support import gaussian, synthetic

H, TRUTH = synthetic(4, 6, rounds=2, snr_db=40)
GOOD = {"h": H, "frequency_hz": np.arange(6) * 1e5}


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"h": H[0]}, r"\[round, rx, tx, subcarrier\]"),
        ({"h": H[:, :3]}, "same two or more"),
        ({"h": [["a"]]}, "must hold numbers"),
        ({"h": [[1], [1, 2]]}, "rectangular"),
        ({"frequency_hz": np.arange(5)}, r"frequency_hz has shape \(5,\)"),
        ({"frequency_hz": [np.nan] * 6}, "NaN"),
        ({"noise_var": -20}, "not decibels"),
        ({"noise_var": np.ones(5)}, "broadcast"),
        ({"time_s": np.ones(3)}, r"\[round\] or"),
        ({"time_s": [0, np.nan]}, "NaN"),
        ({"antenna": ["a", "b"]}, "2 names"),
        ({"antenna": list("aabc")}, "twice"),
        ({"position_m": np.ones((3, 4))}, r"\[antenna, 3\]"),
    ],
)
def test_bad_soundings_are_refused_with_the_reason(change, reason):
    with pytest.raises(testbed.InputError, match=reason):
        testbed.Soundings(**GOOD | change)


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [({"estimator": "tsl"}, "tls"), ({"smooth": "lots"}, "none"), ({"reference": 4}, "no antenna 4")],
)
def test_bad_arguments_are_refused(arguments, reason):
    with pytest.raises(testbed.InputError, match=reason):
        testbed.estimate(testbed.Soundings(**GOOD), **arguments)


def test_one_way_links_are_refused():
    with pytest.raises(testbed.InputError, match="both directions"):
        testbed.estimate(testbed.Soundings(H * np.tri(4)[..., None], GOOD["frequency_hz"]))


def test_the_diagonal_is_ignored_and_the_input_left_alone():
    h = H.copy()
    h[:, range(4), range(4)] = np.inf
    before = h.copy()
    ours, plain = (testbed.estimate(testbed.Soundings(x, GOOD["frequency_hz"])) for x in (h, H))
    assert np.array_equal(ours.coefficient, plain.coefficient)
    assert np.array_equal(h, before)


def test_soundings_keep_every_array_on_disk(tmp_path):
    extra = {
        "time_s": [0.0, 0.5],
        "noise_var": 1e-4,
        "antenna": ["é", "=1+1", "c", "d"],
        "radio": list("xxyy"),
        "position_m": np.ones((4, 3)),
        "carrier_hz": 3.5e9,
    }
    testbed.Soundings(**GOOD, **extra).save(tmp_path / "s.npz")
    loaded = testbed.load_soundings(tmp_path / "s.npz")
    for name, value in (GOOD | extra).items():
        assert np.array_equal(getattr(loaded, name), value)


def test_a_matlab_file_with_its_last_axis_dropped(tmp_path):
    names = np.array(["a", "bb", "c", "d"], dtype=object)
    savemat(tmp_path / "s.mat", {"h": H[..., 0], "frequency_hz": 0.0, "noise_var": 1e-4, "antenna": names})
    calibration = testbed.estimate(testbed.load_soundings(tmp_path / "s.mat"))
    assert calibration.antenna == tuple(names)
    np.testing.assert_allclose(calibration.coefficient[:, 0], TRUTH[:, 0], rtol=0.05)


@pytest.mark.parametrize("load", [testbed.load_soundings, testbed.load_calibration])
def test_files_of_another_kind_are_refused_and_nothing_is_unpickled(tmp_path, load):
    np.savez(tmp_path / "pickled.npz", h=np.array([{}], dtype=object), frequency_hz=[0])
    np.savez(tmp_path / "other.npz", x=[1])
    (tmp_path / "cut.npz").write_bytes((tmp_path / "other.npz").read_bytes()[:100])
    (tmp_path / "text.mat").write_text("hello")
    for name in ("pickled.npz", "other.npz", "cut.npz", "text.mat", "absent.npz", "."):
        with pytest.raises(testbed.InputError, match=tmp_path.name):
            load(tmp_path / name)


def test_a_calibration_file_is_as_documented_and_loads_whole(tmp_path):
    calibration = testbed.estimate(testbed.Soundings(**GOOD, antenna=list("abcd")), "TLS", reference="c")
    calibration.save(tmp_path / "c.npz")
    with np.load(tmp_path / "c.npz") as file:
        arrays = dict(file)
    meta = json.loads(str(arrays["meta"]))
    assert set(arrays) == {"coefficient", "std", "frequency_hz", "antenna", "meta"}
    wanted = {"format_version": 1, "convention": "t/r", "reference": 2, "estimator": "tls", "verdict": "pass"}
    assert meta.items() >= wanted.items()
    loaded = testbed.load_calibration(tmp_path / "c.npz")
    for name, value in vars(calibration).items():
        assert np.array_equal(getattr(loaded, name), value)

    for change, reason in (
        ({"format_version": 99}, "newer"),
        ({"convention": "r/t"}, "convention"),
        ({"settings": [{"channels": 2}]}, "settings"),
        ({"settings": [{"channels": [0], "tx_gain_db": "x"}]}, "settings"),
    ):
        np.savez(tmp_path / "odd.npz", **arrays | {"meta": json.dumps(meta | change)})
        with pytest.raises(testbed.InputError, match=reason):
            testbed.load_calibration(tmp_path / "odd.npz")


def test_apply_turns_uplink_into_downlink():
    rng = np.random.default_rng(0)
    (transmit, receive), air = gaussian(rng, 2, 5, 3), gaussian(rng, 7, 7, 3)
    air = air + air.transpose(1, 0, 2)
    h = receive[:, None] * air[:5, :5] * transmit[None]
    calibration = testbed.estimate(testbed.Soundings(h[None], [0, 1, 2]))
    uplink, downlink = receive[:, None] * air[:5, 5:], transmit[:, None] * air[:5, 5:]
    ratio = calibration.apply(uplink) / downlink
    np.testing.assert_allclose(ratio, np.broadcast_to(ratio[0], ratio.shape), rtol=1e-6)
    assert np.array_equal(calibration.apply(uplink[:, 0]), calibration.apply(uplink)[:, 0])
    with pytest.raises(testbed.InputError, match=r"\(5, users, 3\)"):
        calibration.apply(uplink[:4])


def test_apply_silences_a_missing_antenna_and_refuses_a_failed_calibration():
    h = H.copy()
    h[:, 3] = np.nan
    downlink = testbed.estimate(testbed.Soundings(h, np.arange(6))).apply(np.ones((4, 6)))
    assert downlink[:3].all()
    assert not downlink[3].any()
    failed = testbed.estimate(
        testbed.Soundings(gaussian(np.random.default_rng(0), 4, 4, 4, 6), np.arange(6), noise_var=0)
    )
    with pytest.raises(testbed.TestbedError, match="failed"):
        failed.apply(np.ones((4, 6)))
    assert failed.apply(np.ones((4, 6)), force=True).any()


def test_every_public_name_resolves():
    assert all(getattr(testbed, name).__name__ == name for name in testbed.__all__)
