"""Lab files, and the files that they name, as other systems and other habits write them."""

import json
import unicodedata
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from testbed.bus.keys import write_keys
from testbed.config.lab_file import parse_lab, read_lab, template
from testbed.config.links_file import measured_links
from testbed.core.errors import InputError
from testbed.core.text_file import decode, decode_any_code_page
from testbed.runtime.network import gateway_of, publish_address
from tests.support import SMALL_LAB

QUICK = settings(max_examples=40, derandomize=True, deadline=None)


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "lab.yaml").write_bytes(text.encode(encoding) if isinstance(text, str) else text)
        return read_lab(tmp_path / "lab.yaml")

    return read


def named(name):
    return SMALL_LAB.replace("name: c", f"name: {name}")


def decomposed(text):
    return unicodedata.normalize("NFD", text)


@pytest.mark.parametrize(
    ("encoding", "comment", "name"),
    [
        ("utf-16-le", "", "Süd"),
        ("utf-16-be", "", "Süd"),
        ("cp1252", "Gebäude “Süd”", "c"),
        ("cp1251", "Лаборатория", "c"),
        ("shift_jis", "アンテナ、表", "c"),
        ("cp1251", "encoding: cp1251", "Юг"),
        ("cp932", "-*- coding: Shift_JIS -*-", "表"),
        ("utf-8", "encoding: cp1251", "Юг"),
    ],
)
def test_what_needs_no_guess_is_read_without_a_word(read, caplog, encoding, comment, name):
    assert read(f"# {comment}\n{named(name)}".replace("\n", "\r\n"), encoding).lab.radios[2].name == name
    assert caplog.messages == []


@pytest.mark.parametrize("raw", [named("Süd é").encode("cp1252"), named("Süd #").encode().replace(b"#", b"\xe9")])
def test_a_guessed_code_page_is_noted(read, caplog, raw):
    assert read(raw).lab.radios[2].name == "Süd é"
    (note,) = caplog.messages
    assert "lab.yaml:9: radios[2].name: The file is not UTF-8, so this is read as Windows-1252: 'Süd é'" in note


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        (named("Ź").encode("cp1250"), ":9: .* neither UTF-8 nor Windows-1252"),
        (b"#\n# encoding: base64\n\xe9", ":2: There is no code page 'base64'"),
        (b"# encoding: ascii\r\r\xe9", ":3: This is not ASCII text"),
    ],
)
def test_a_code_page_that_cannot_be_right_is_refused(read, raw, message):
    with pytest.raises(InputError, match=message):
        read(raw)


@pytest.mark.parametrize(
    ("old", "new", "note"),
    [
        ("2.5e-3", "2.5", ":10: period_s: 2.5 is read as seconds."),
        ("rounds: 5", "rounds: 5.000", ":11: rounds: 5.000 is read as 5."),
        ("name: c", "name: c, position_m: [0,5, 1]", ":9: radios[2].position_m: This is read as x = 0, y = 5, z = 1."),
        ("snr_db: 30", "faults: [{kind: interference, at: a, offset_hz: 1 mHz}]", "1 mHz is read as megahertz."),
        ("2.5e-3", "2.5 s", None),
        ("snr_db: 30", "snr_db: 30.000", None),
        ("name: c", "name: 5.000, args: {position_m: 1.000}", None),
        ("name: c", "name: c, position_m: [0,5,1]", None),
        ("name: c", "name: c, position_m: [0,5, 1.5]", None),
    ],
)
def test_a_value_that_may_mean_something_else_loads_with_a_note(read, caplog, old, new, note):
    read(SMALL_LAB.replace(old, new))
    assert [note in message for message in caplog.messages] == [True] * bool(note)


def test_millihertz_are_not_megahertz_where_both_could_be(read):
    lab = read(SMALL_LAB.replace("3.5e9", "3500 mHz") + "  doppler_hz: 200 mHz\n").lab
    assert (lab.carrier_hz, lab.simulation.doppler_hz) == (3.5e9, 0.2)


def test_an_accent_matches_however_it_is_composed(read):
    text = named(decomposed("Süd")) + decomposed("  faults: [{kind: timing, at: Süd}]\n") + "reference: Süd.1\n"
    (lab := read(text).lab).check()
    assert lab.method().reference == 5


@pytest.mark.parametrize("serial", ["0031234", "31E1234"])
@pytest.mark.parametrize(
    "args",
    ["type = b200 , serial = #,", "type=b200 serial=#", "{type: b200, serial: #}", "“type=b200,serial=#”"],
)
def test_args_reach_the_vendor_in_one_form(read, args, serial):
    text = template("b210").replace("type=b200,serial=SERIAL1", args.replace("#", serial))
    assert read(text).lab.radios[0].args == f"type=b200,serial={serial}"


def test_sources_and_ports_take_the_vendors_case(read):
    text = template("b210").replace("clock_source: external", "clock_source: GPSDO\n    rx_port: tx/rx")
    radio = read(text).lab.radios[3]
    assert (radio.clock_source, radio.rx_port) == ("gpsdo", "TX/RX")
    assert read(text.replace("driver: uhd", "driver: soapy")).lab.radios[3].clock_source == "GPSDO"


@pytest.mark.parametrize(
    ("written", "encoding"), [("my clés/", "utf-8-sig"), (".\\my clés\\", "utf-16"), ("~/", "utf-8")]
)
def test_every_path_counts_from_the_file(read, tmp_path, monkeypatch, written, encoding):
    (folder := tmp_path / decomposed("my clés")).mkdir()
    monkeypatch.setenv("HOME", str(folder))
    write_keys(folder / "own")
    matrix = [[10.0] * 6] * 6
    antenna = [f"{radio}.{n}" for radio in "abc" for n in (0, 1)]
    links = {"antenna": antenna, "snr_db": matrix, "fit_gain_db": matrix, "fading": 0.5}
    (folder / "links.json").write_text(json.dumps(links), encoding)
    (folder / "ONE.S1P").write_text("! 23 °C\n# GHz S RI R 50\n3.5 0.25 0\n", encoding, newline="\r\n")
    lab_file = read(
        f"{SMALL_LAB}  s_parameters: {written}ONE.S1P\nmeasured_links: {written}links.json\npublish: ipc://bus\n"
        f"network:\n  key: {written}own.key_secret\n  allowed_keys: {written}own.key\n"
    )
    gateway = gateway_of(lab_file)
    assert lab_file.lab.simulation.s_matrix == (((pytest.approx(0.25), 0),),)
    assert (measured_links(lab_file).fading, len(gateway.keys.allowed)) == (0.5, 1)
    assert publish_address(lab_file, gateway, None) == f"ipc://{tmp_path}/bus"


@QUICK
@given(
    st.integers(10**6, 10**12),
    st.sampled_from([("Hz", 0), ("kHz", 3), ("MHZ", 6), ("ghz", 9)]),
    st.text(" ", max_size=2),
)
def test_a_unit_changes_no_digit(hertz, unit, space):
    whole, part = divmod(hertz, 10 ** unit[1])
    text = SMALL_LAB.replace("3.5e9", f"{whole}.{part:0{unit[1]}}{space}{unit[0]}")
    assert parse_lab(text, Path("lab.yaml")).lab.carrier_hz == hertz


@QUICK
@given(
    st.text(st.characters(categories=["L", "N", "Mn"]), max_size=8), st.sampled_from(["utf-8-sig", "utf-16", "utf-32"])
)
def test_any_name_comes_through(tail, encoding):
    text = decode(named(f"0{tail}").encode(encoding), Path("lab.yaml"))
    assert parse_lab(text, Path("lab.yaml")).lab.radios[2].name == unicodedata.normalize("NFC", f"0{tail}")


@QUICK
@given(st.binary(max_size=12).map(lambda raw: raw.translate(None, b"\0\r\n")))
def test_any_bytes_in_a_comment_leave_the_rest_alone(raw):
    assert decode_any_code_page(b"#" + raw + b"\nrounds: 5", Path("lab.yaml"))[0].endswith("\nrounds: 5")
