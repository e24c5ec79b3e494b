"""Soundings as a CSV of one link measurement in each row."""

import csv
import io
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import testbed
from testbed.io.measurements import sheet
from testbed.io.measurements.link_headings import _meaning
from tests.support import ROOT, gaussian

FORMS = {
    ("Real", "Imag"): lambda h: (h.real, h.imag),
    ("Re(H)", "Im(H)"): lambda h: (h.real, h.imag),
    ("|S21| (dB)", "Phase [°]"): lambda h: (20 * np.log10(abs(h)), np.angle(h, deg=True)),
    ("amplitude", "phaseRad"): lambda h: (abs(h), np.angle(h)),
    ("h",): lambda h: (h,),
    ("Channel",): lambda h: (f"{h.real!r} + {h.imag!r}i",),
}


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("sheets") / "links.csv"

    def load(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return testbed.load_soundings(path)

    return load


@settings(max_examples=80)
@given(
    form=st.sampled_from(list(FORMS)),
    delimiter=st.sampled_from(",;\t|"),
    mark=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from(["", "sep={}\n", "Links, rx; tx{}1,5\n\n", "# rx{0}tx{0}of the bench\n"]),
    names=st.sampled_from([("1", "2", "10"), ("a 2", "a 10", "é,1"), ("#1", "#2", "#3"), ("1.1", "1.2", "1.10")]),
    scale=st.sampled_from([1e-12, 1, 3e4]),
    seed=st.integers(0, 99),
)
def test_a_table_loads_the_same_however_it_is_saved(
    load, form, delimiter, mark, encoding, ending, quoting, title, names, scale, seed
):
    rng = np.random.default_rng(seed)
    h, time_s, noise = gaussian(rng, 2, 3, 3, 2) * scale, rng.random((2, 3, 3)), rng.random((2, 3, 3, 2))
    h[:, range(3), range(3)] = h[1, 0, 2] = np.nan
    rows = [["Rx Antenna", "txAnt", "Note", "Sweep #", "Freq. (kHz)", "t [ms]", "noise_var", *form]]
    for at in map(tuple, rng.permutation(np.argwhere(np.isfinite(h)))):
        numbers = (at[0] + 9, 30 * at[3] - 15, 1e3 * time_s[at[:3]], noise[at], *FORMS[form](complex(h[at])))
        rows.append([names[at[1]], names[at[2]], 'a "b",\nc', *(str(one).replace(".", mark) for one in numbers)])
    rows[4:4] = [[""] * len(rows[0]), rows[0]]
    text, columns = io.StringIO(), rng.permutation(len(rows[0]))
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator="\n")
    writer.writerows([row[column] for column in columns] for row in rows)
    loaded = load((title.format(delimiter) + text.getvalue() + "\n").replace("\n", ending), encoding)
    measured = np.isfinite(h)
    assert (loaded.antenna, loaded.frequency_hz.tolist()) == (names, [-15e3, 15e3])
    assert_allclose(loaded.h, h, rtol=1e-12)
    assert_allclose(loaded.time_s[measured[..., 0]], time_s[measured[..., 0]], rtol=1e-12)
    assert_array_equal(loaded.noise_var[measured], noise[measured])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("rx,tx,re,im\n1,2,1.234,0\n2,1,5,0", 1.234),
        ("rx;tx;re;im\n1;2;1.234;0\n2;1;0.5;0", 1.234),
        ("rx;tx;re;im\n1;2;1,234;0\n2;1;0,5;0", 1.234),
        ("rx;tx;re;im\n1;2;1.234;0\n2;1;1.000,5;0", 1234),
        ('rx,tx,re,im\n1,2,"1,234",0\n2,1,0.5,0', 1234),
        ("rx;tx;re;im\n1;2;\u22121\u00a0234,5;0\n2;1;5;0", -1234.5),
        ("# rx tx re im\n  1.000000e+00   2.000000e+00  3 4 \n2.000000e+00 1.000000e+00 5 0", 3 + 4j),
        ("rx, tx, i, q\n01, 2.0, 3, 4,\n# 1,2,0,1\n2, 1, 5, 0\n1,2,NaN,0\n1,2,,\n1,2,#N/A,#N/A", 3 + 4j),
        ("i,rx,tx,real,imag,gain_db,phase\n0,1,2,3,4,0,0\n1,2,1,5,0,0,0", 3 + 4j),
        ("rx,tx,h\n##########\n1,2,1j\n2,1,1", 1j),
        ("rx,tx,mag_db,phase_deg\n-,-,-,-\n1,2,20 dB,90°\n2,1,0,0\n0 of them failed", 10j),
        ("from,to,h\n2E+00,1,1-i\n1,2,5", 1 - 1j),
        ("rx,tx,magdB,phase_deg,phase_rad\n1,2,20,90,1.5707963\n2,1,0,0\n1,3,-Inf,0", 10j),
    ],
)
def test_numbers_in_their_spellings(load, text, expected):
    assert_allclose(load(text).h[0, 0, 1, 0], expected)


def test_dates_radios_the_carrier_and_noise_in_decibels(load):
    loaded = load(
        "timestamp,rx,tx,rx_radio,tx_radio,Carrier (GHz),f_mhz,noise_db,h,round\n"
        "1970/01/01 00:00:01.5,b,a,y,x,3.5,0,-20,1j\n"
        "1970-01-01T01:00:02.5+01:00,b,a,y,x,3.5,1,-20,1j\n"
        "02.01.1970 00:00:04,a,b,x,y,3.5,0,-20,1j\n"
    )
    assert (loaded.radio, loaded.carrier_hz, loaded.noise_var) == (("x", "y"), 3.5e9, 0.01)
    assert_array_equal(loaded.time_s, [[[np.nan, 86404], [2, np.nan]]])


def test_a_windows_code_page_will_do_for_all_but_names(load):
    text = "rx;tx;amplitude;phase (°);t (µs);note\n1;2;2;90;5;grün\n2;1;1;0;6;\n"
    loaded = load(text, "cp1252")
    assert_allclose([loaded.h[0, 0, 1, 0], loaded.time_s[0, 0, 1]], [2j, 5e-6])
    with pytest.raises(testbed.InputError, match=r":4: The name 'süd' .* CSV UTF-8"):
        load(text + "süd;1;1;0;7;", "cp1252")


def test_every_heading_in_the_manual_is_understood():
    table = (ROOT / "docs" / "measurements.md").read_text().split("| Heading |")[1].split("\n\n")[0]
    assert [heading for heading in re.findall(r"`([a-z]\w*)`", table) if not _meaning(heading)[0]] == []


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("rx;tx;re;im\n1;2;5;0\n2;1;1.234;0", ":3: '1.234' could have a decimal mark or a thousands"),
        ("rx;tx;re;im\n1;2;0,5;0\n2;1;1.234;0", ":3: '1.234' could have"),
        ("rx;tx;re;im\n1;2;0,5;0\n2;1;0.5;0", ":3: '0.5' is not a number with a decimal comma"),
        ("rx,tx,re,im\n1,2,0,5,1,5", ":2: This row has 6 cells under 4"),
        ("rx tx re im note\n1 2 3 4", ":2: This row has 4 cells under 5"),
        ("Title\nrx,tx,re,im\n1,2,1,0\n\n2,1,1,0\n1,2,2,0", ":6: The link to '1' from '2' is also on line 3"),
        ("rx,tx,mag,phase\n1,2,1,0", ":1: .*'phase'.*phase_deg or phase_rad"),
        ("rx,tx,gain,phase_deg\n1,2,1,0", ":1: .*'gain'.*magnitude_db"),
        ("rx,tx,frequency,h\n1,2,1,1j", ":1: .*frequency_hz or"),
        ("rx,tx,noise,h\n1,2,1,1j", ":1: .*noise_var"),
        ("rx,tx,time,h\n1,2,1,1j", ":2: '1' under 'time'.*time_s"),
        ("rx,tx,time,h\n1,2,01/02/2025 10:00,1j", ":2: '01/02/2025 10:00'"),
        ("rx,tx,subcarrier,h\n1,2,1,1j\n2,1,2,1j", ":1: .*Add a column frequency_hz"),
        ("rx,tx,mag,phase_deg\n1,2,-20,0", ":2: 'mag' is -20.*magnitude_db"),
        ("rx,tx,mag_db,phase_deg\n1,2,9999,0", ":2: 'mag_db' is 9999"),
        ("rx,tx,re,im\n1,2,1,0\n2,1,1", ":3: 'im' is missing"),
        ("rx,tx,re,im\n1,2,1,0\n2,1,1 V,0", ":3: '1 V' under 're' is not a number"),
        ("rx,tx,re,im\n1,2,1,0\nTotal,,1,0", ":3: 'tx' is missing"),
        ("rx,tx,re,im\na,b,1,0\nB,a,1,0", ":2: 'b' and 'B' could be one"),
        ("rx,tx,re,im\na,b,1,0\nb.,a,1,0", ":3: 'b.' and 'b' could be one"),
        ("rx,tx,re,im\nrx1,tx2,1,0\nrx2,tx1,1,0", ":2: No antenna both sends and receives"),
        ("rx,tx,re,im,time_s\n1,2,1,0,5\n2,1,1,0,", ":3: 'time_s' is missing"),
        ("rx,tx,re,im,real\n1,2,1,0,5", ":1: Both 're' and 'real'"),
        ("rx,tx,h,f_mhz,freq_offset_hz\n1,2,1j,0,5", ":1: Both 'f_mhz' and"),
        ("rx,tx,h\n1,2,1\n2,1,2", ":1: No cell under 'h' has an imaginary part"),
        ('rx,tx,re,im,note\n1,2,1,0,"open\n2,1,1,0,', ":2: A quote opens here"),
        ("rx,tx,h,rx_radio\n1,2,1j,x\n1,3,1j,y\n2,1,1j,x", ":2: Antenna '1' is on another radio"),
        ("rx,tx,re,im\n", ":1: There is nothing under"),
        ("rx,tx,rssi\n1,2,-50", ":1: .*'rssi'.* do not name the channel"),
        ("rx,tx,h\n1,2,1j\n#REF!,1,1j", ":3: 'rx' is missing"),
        ("rx,tx,h\n1,2,1j\n2,NaN,1j", ":3: 'tx' is missing"),
        ("h,rx,tx\n1j,1,2\n#DIV/0!,2,1", ":3: '#DIV/0!' under 'h'"),
        ("1,2,0.5,0.5\n2,1,0.5,0.5", "no row of headings"),
    ],
)
def test_what_is_wrong_or_ambiguous_stops_with_its_line(load, text, reason):
    with pytest.raises(testbed.InputError, match=reason):
        load(text)


def test_lines_and_names_carry_on_from_batch_to_batch(load, monkeypatch):
    monkeypatch.setattr(sheet, "_BATCH_CELLS", 8)
    text = "rx;tx;re;im\n3;2;1;0\n2;3;2;0\n\n1;2;0,5;0\n2;1;1,234;0\n1;3;4;0\n"
    assert_array_equal(np.nan_to_num(load(text).h[0, ..., 0]), [[0, 0.5, 4], [1.234, 0, 2], [0, 1, 0]])
    with pytest.raises(testbed.InputError, match=r":8: .* also on line 3"):
        load(text + "2;3;1;1")


@settings(max_examples=150)
@given(st.integers(0, 120), st.integers(0, 3), st.text(',;"\n\r .-#e9i\0é', max_size=3))
def test_a_slip_of_the_hand_gives_soundings_or_a_refusal(load, at, cut, typed):
    text = (
        "rx,tx,round,f_hz,time_s,noise_std,mag_db,phase_deg\n1,2,0,1e3,0.5,0.1,-3.5,10\n2,1,0,1e3,0.6,0.2,-3.25,-170\n"
    )
    try:
        assert not np.isinf(load(text[:at] + typed + text[at + cut :]).h).any()
    except testbed.InputError as error:
        message = str(error)
    else:
        return
    assert "links.csv" in message
