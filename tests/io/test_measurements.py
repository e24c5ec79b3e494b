"""Soundings and uplinks as people save them in `.npz` and `.mat` files."""

import re
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import testbed
from testbed.core.read_budget import ReadBudget
from testbed.io.measurements import mat73
from testbed.io.measurements.file_kind import file_kind
from testbed.io.measurements.uplink_file import load_uplink
from testbed.io.measurements.variables import read_variables
from testbed.io.measurements.wanted import Wanted
from tests.io.saved import append_v7, element, mark, save, save_v73
from tests.support import ROOT, gaussian, synthetic

FORMS = ("npz", "v6", "v7", "v7.3")
H = synthetic(3, 5, rounds=2)[0]
GOOD = {"h": H, "frequency_hz": np.arange(5) * 3e4}
NAMES = ["a", "bé", "ru 1.2", "天线", "e"]
MATLABS_OWN = Path(scipy.io.__file__).parent / "matlab" / "tests" / "data"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    """With no suffix. While it is in use, v7.3 is read without starting a process each time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(mat73, "read_mat73", lambda path, wanted: mat73.read_unguarded(ReadBudget(path), wanted))
        yield tmp_path_factory.mktemp("saved") / "soundings"


@pytest.mark.parametrize("form", FORMS)
@given(data=st.data(), rounds=st.integers(1, 3), antennas=st.integers(2, 4), subcarriers=st.integers(1, 4))
def test_every_array_loads_as_it_was_saved(path, form, data, rounds, antennas, subcarriers):
    def either(*choices):
        return choices[data.draw(st.integers(0, len(choices) - 1))]

    rng = np.random.default_rng(0)
    h = gaussian(rng, rounds, antennas, antennas, subcarriers) * either(1, 1e-12, 3e4)
    h = either(h, h.astype(np.complex64), np.asfortranarray(h))
    clean = {
        "h": h,
        "frequency_hz": rng.permutation(subcarriers) * 3e4,
        "time_s": rng.random(either(h.shape[:1], h.shape[:3])),
        "noise_var": rng.random(either((), h.shape, (*h.shape[:3], 1))) if rounds > 1 else 0.5,
        "antenna": NAMES[:antennas],
        "position_m": rng.random((antennas, 3)),
    }
    saved = clean | {"carrier_hz": np.zeros((0, 0)), "notes": np.array([1, "x"], dtype=object)}
    saved["frequency_hz"] = clean["frequency_hz"].reshape(either((-1, 1), (1, -1)))
    if rounds == 1 and subcarriers != antennas:
        saved["h"] = either(h, h[0], h[0].squeeze())
    if form != "npz":
        saved["antenna"] = either(clean["antenna"], np.array(clean["antenna"], dtype=object))
        saved = either(saved, {"s": saved, "other": {"x": 1}, "antenna": 7})
    loaded = testbed.load_soundings(save(path, form, saved))
    assert (loaded.h.dtype, loaded.carrier_hz) == (h.dtype, None)
    assert_array_equal(np.broadcast_to(loaded.noise_var, h.shape), np.broadcast_to(clean.pop("noise_var"), h.shape))
    for name, value in clean.items():
        assert_array_equal(np.squeeze(getattr(loaded, name)), np.squeeze(value))
    assert loaded.h.shape == h.shape


@pytest.mark.parametrize(
    ("form", "h", "subcarriers", "noise", "expected"),
    [
        ("v7", (2, 3, 3, 5), 5, (3, 3), (1, 3, 3, 1)),
        ("v7", (2, 3, 3, 5), 5, (5, 1), (1, 1, 1, 5)),
        ("v7", (2, 3, 3, 5), 5, (1, 2), (2, 1, 1, 1)),
        ("v7", (2, 3, 3, 5), 5, (3, 1), (1, 3, 1, 1)),
        ("v7", (2, 3, 3, 5), 5, (3, 3, 5), (1, 3, 3, 5)),
        ("v7", (3, 3, 3, 3), 3, (3, 3, 3), (3, 3, 3, 1)),
        ("v7", (3, 3, 3), 1, (1, 1), (1, 1, 1, 1)),
        ("v7", (3, 3, 5), 5, (3, 3), (1, 3, 3, 1)),
        ("npz", (3, 3, 5), 5, (3, 3), (1, 3, 3, 1)),
        ("npz", (2, 3, 3), 1, (3, 3), (1, 3, 3, 1)),
        ("npz", (3, 3, 3, 3), 3, (3,), (3,)),
        ("v7", (3, 3, 3, 5), 5, (3, 3), r"could be \[round, rx\] or \[rx, tx\]"),
        ("v7", (5, 3, 3, 5), 5, (5, 1), r"could be \[round\] or \[subcarrier\]"),
        ("v7", (2, 3, 3, 5), 5, (4, 1), "fits none"),
        ("v7", (3, 3, 3), 3, (), "cannot be told.*reshape"),
        ("npz", (3, 3, 3), 1, (), r"cannot be told.*h\[None\]"),
        ("v7", (5, 3, 3), 5, (), "--axes subcarrier,rx,tx,"),
        ("v7", (3, 3, 5, 2), 5, (), "--axes rx,tx,subcarrier,round,"),
        ("npz", (3, 3, 5), 1, (), "frequency_hz has 1 values"),
    ],
)
def test_axes_are_restored_only_where_the_lengths_are_unambiguous(path, form, h, subcarriers, noise, expected):
    save(path, form, {"h": np.ones(h), "frequency_hz": np.arange(subcarriers), "noise_var": np.ones(noise)})
    if isinstance(expected, str):
        with pytest.raises(testbed.InputError, match=expected):
            testbed.load_soundings(path)
    else:
        assert testbed.load_soundings(path).noise_var.shape == expected


def test_adc_counts_logicals_and_numbered_antennas(path):
    counts = np.rint(H * 5000)
    pairs = np.stack([counts.real, counts.imag], -1).astype("i2").view([("real", "i2"), ("imag", "i2")])[..., 0]
    save_v73(path, GOOD | {"h": pairs, "antenna": [1.0, 2.0, 3.0], "time_s": [False, True]})
    loaded = testbed.load_soundings(path)
    assert_array_equal(loaded.h, counts)
    assert (loaded.antenna, loaded.time_s.tolist()) == (("1", "2", "3"), [0, 1])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", [(3, 2, 4), (3, 1, 4), (3, 3, 1), (3, 1, 1)])
def test_an_uplink_with_or_without_its_axes_of_length_one(path, form, shape):
    uplink = gaussian(np.random.default_rng(0), *shape)
    for saved in (uplink, uplink[:, 0] if shape[1] == 1 else uplink.squeeze()):
        variables = {"uplink": saved, "frequency_hz": np.arange(shape[2]), "antenna": NAMES[:3], "tx_gain_db": []}
        loaded = load_uplink(save(path, form, variables))
        assert_array_equal(loaded.channels, uplink, strict=True)
        assert (loaded.antenna, loaded.settings) == (tuple(NAMES[:3]), {})


def _string_v7(path, name):
    head = element(6, np.uint32([17, 0]).tobytes())
    append_v7(path, head + b"".join(element(1, text) for text in (name.encode(), b"MCOS", b"string")))


def _virtual(group, name):
    layout = h5py.VirtualLayout((3, 1), "f8")
    layout[:] = h5py.VirtualSource("other.h5", "x", (3, 1))
    mark(group.create_virtual_dataset(name, layout), "double")


@pytest.mark.parametrize(
    ("form", "value", "reason"),
    [
        ("v7", _string_v7, "cellstr"),
        ("v7", sparse.eye(3, format="csc"), "full"),
        ("v7", np.array([["a", "b"], ["c", "d"]], dtype=object), "by rows or by columns"),
        ("v7.3", lambda group, name: mark(group.create_dataset(name, (1, 6), "u4"), "string"), "cellstr"),
        ("v7.3", lambda group, name: mark(group.create_dataset(name, (1, 6), "u4"), "table"), "table2array"),
        ("v7.3", lambda group, name: mark(group.create_group(name), "double", MATLAB_sparse=3), "full"),
        ("v7.3", lambda group, name: group.update({name: h5py.ExternalLink("other.h5", "x")}), "never followed"),
        ("v7.3", lambda group, name: group.update({name: h5py.SoftLink("/h")}), "never followed"),
        ("v7.3", lambda group, name: group.create_dataset(name, (3, 1), "f8", external="raw"), "never followed"),
        ("v7.3", _virtual, "never followed"),
        ("npz", np.array([None]), "never unpickled"),
    ],
)
def test_what_cannot_be_read_is_refused_only_if_it_is_needed(path, form, value, reason):
    def saved_as(name):
        if value is _string_v7:
            _string_v7(save(path, form, GOOD), name)
        elif form == "v7":
            scipy.io.savemat(path, GOOD | {name: value}, appendmat=False)
        else:
            save(path, form, GOOD | {name: value})
        return path

    assert_array_equal(testbed.load_soundings(saved_as("remark")).h, H)
    with pytest.raises(testbed.InputError, match=f"antenna.*{reason}"):
        testbed.load_soundings(saved_as("antenna"))


def test_ambiguous_structs_are_refused(path):
    for form in ("v7", "v7.3"):
        with pytest.raises(testbed.InputError, match="each of the structs a, b"):
            testbed.load_soundings(save(path, form, {"a": GOOD, "b": GOOD}))
    rounds = np.array([(one, 0) for one in H], dtype=[("h", object), ("frequency_hz", object)])
    with pytest.raises(testbed.InputError, match="struct array"):
        testbed.load_soundings(save(path, "v7", {"s": rounds}))


@pytest.mark.skipif(not MATLABS_OWN.is_dir(), reason="This scipy came without its test data.")
@pytest.mark.parametrize(
    ("file", "name", "twin"),
    [
        ("testhdf5_7.4_GLNX86", "testdouble", "testdouble_7.4_GLNX86"),
        ("test3dmatrix_7.4_GLNX86", "test3dmatrix", None),
        ("testcomplex_6.1_SOL2", "testcomplex", None),
        ("testcomplex_4.2c_SOL2", "testcomplex", None),
        ("testunicode_7.4_GLNX86", "testunicode", None),
        ("teststruct_7.4_GLNX86", "complexfield", None),
    ],
)
def test_files_that_matlab_wrote(file, name, twin):
    with (path := MATLABS_OWN / f"{file}.mat").open("rb") as opened:
        ours = read_variables(path, opened, file_kind(path, opened), Wanted({name: ""}, ()))[name]
    theirs = scipy.io.loadmat(MATLABS_OWN / f"{twin or file}.mat")
    expected = theirs[name] if name in theirs else theirs["teststruct"][name].item()
    assert ours.shape == expected.shape
    assert_array_equal(ours, expected)


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (b"", "empty"),
        (b"\x80\x04\x95", "pickle"),
        (b"\x93NUMPY\x01", "single .npy"),
        (b"# Created by Octave 9\n", "-v7"),
        (b"\x89HDF\r\n\x1a\n", "order of its axes"),
        (b"PK\x03\x04" + bytes(26) + b"[Content_Types].xml", "as CSV"),
    ],
)
def test_other_formats_are_named(path, content, reason):
    path.write_bytes(content)
    with pytest.raises(testbed.InputError, match=reason):
        testbed.load_soundings(path)


@pytest.mark.parametrize("form", ["npz", "v6", "v7"])
def test_a_damaged_file_is_refused_and_a_checksum_lets_no_wrong_channel_through(path, form):
    names = np.array(NAMES[:2], "U" if form == "npz" else "O")
    whole = save(path, form, {"h": H[0, :2, :2, 0], "frequency_hz": 0, "antenna": names}).read_bytes()
    for at in range(0 if form == "npz" else 124, len(whole), 4):
        for damaged in (whole[:at], whole[:at] + b"M" + whole[at + 1 :]):
            path.write_bytes(damaged)
            try:
                loaded = testbed.load_soundings(path)
            except testbed.InputError:
                continue
            assert form == "v6" or np.array_equal(loaded.h[0, ..., 0], H[0, :2, :2, 0])


def _wideband(frequency_hz):
    """Smooth responses with these delays, a noisy sounding of them, and the truth."""
    rng = np.random.default_rng(1)
    truth = np.exp(-2j * np.pi * np.outer([0, 40e-9, -700e-9, 3e-6], frequency_hz))
    air = gaussian(rng, 4, 4, len(frequency_hz))
    h = (air + air.transpose(1, 0, 2)) * truth + 0.01 * gaussian(rng, *air.shape)
    h[0, 3] = h[3, 0] = np.nan
    return h[None], truth


@pytest.mark.parametrize("smooth", ["none", "auto", "vieira"])
@pytest.mark.parametrize(
    ("order", "carrier_hz", "scale", "dtype"),
    [
        (np.fft.fftshift(np.arange(24)), 0, 1e-12, np.complex64),
        (np.arange(24)[::-1], 28e9, 3e4, np.complex64),
        (np.random.default_rng(0).permutation(24), 3.5e9, 1e-12, np.complex128),
    ],
)
def test_order_scale_zeros_and_absolute_frequencies_change_no_result(path, smooth, order, carrier_hz, scale, dtype):
    frequency_hz, between_hz = np.r_[-12:0, 1:13] * 6e4, np.array([2e5, -4.1e5, 0])
    h, _ = _wideband(frequency_hz)
    clean = testbed.estimate(testbed.Soundings(h, frequency_hz, noise_var=1e-4), smooth=smooth)
    saved = {"h": np.nan_to_num(h[0][..., order] * scale).astype(dtype), "noise_var": 1e-4 * scale**2}
    save(path, "v7", saved | {"frequency_hz": frequency_hz[order] + carrier_hz})
    ours = testbed.estimate(testbed.load_soundings(path), smooth=smooth)
    assert (ours.status, ours.findings) == ("pass", ())
    assert_allclose(ours.coefficient, clean.coefficient[:, order], atol=1e-4)
    assert_allclose(ours.std, clean.std[:, order], rtol=0.01)
    assert_allclose(ours.delay_ns, clean.delay_ns, atol=0.01)
    uplink = np.ones((4, 3))
    assert_allclose(ours.apply(uplink, between_hz + carrier_hz), clean.apply(uplink, between_hz), atol=1e-4)


@pytest.mark.parametrize("smooth", ["none", "auto"])
@pytest.mark.parametrize("rounding_hz", [0, 1e-7])
def test_a_frequency_may_come_twice(smooth, rounding_hz):
    frequency_hz = np.r_[0:12, 11:24] * 6e4 + rounding_hz * (np.arange(25) == 12)
    h, truth = _wideband(frequency_hz)
    there, back = (
        testbed.estimate(testbed.Soundings(h[..., ::step], frequency_hz[::step], noise_var=1e-4), smooth=smooth)
        for step in (1, -1)
    )
    assert_allclose(there.delay_ns, [0, 40, -700, 3000], atol=5)
    applied = there.apply(np.ones((4, 3)), frequency_hz[10:13])
    assert_allclose(applied, truth[:, 10:13], atol=0.05)
    assert_allclose(applied, back.apply(np.ones((4, 3)), frequency_hz[10:13]), atol=1e-4)


def test_the_examples_of_the_manual_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks, names = re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs" / "measurements.md").read_text(), re.DOTALL), {}
    assert [language for language, _ in blocks] == ["python", "csv", "python"]
    (tmp_path / "links.csv").write_text(blocks[1][1])
    exec(blocks[0][1] + blocks[2][1], names)
