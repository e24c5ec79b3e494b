import re
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from testbed.config.lab_file import parse_lab, read_lab, template, template_names
from testbed.core.errors import InputError
from testbed.plan.planner import plan
from testbed.simulation.simulate import calibrations
from testbed.simulation.truth import mean_phase_error_deg, true_coefficient
from tests.support import SMALL_LAB, thorough


def checked(text):
    lab_file = parse_lab(text, Path("lab.yaml"))
    with lab_file.locating():
        plan(lab_file.lab)
    return lab_file.lab


@pytest.mark.parametrize("name", template_names())
def test_every_template_is_valid(name):
    assert len(checked(template(name)).radios) > 1


@pytest.mark.parametrize(
    "name", [thorough(n) if "coupled" in n else n for n in template_names() if n.startswith("sim")]
)
def test_every_simulated_template_calibrates(name):
    lab = checked(template(name))
    *_, calibration = calibrations(lab, lab.rounds if "coupled" in name else 2)
    assert calibration.status == "pass"
    assert mean_phase_error_deg(calibration, true_coefficient(lab, calibration)) < 1


def test_the_commented_out_keys_are_valid():
    text = re.sub(r"(?m)^( *)# (?!fft_size|subcarriers|prefix_samples)( *[a-z_]+:)", r"\1\2", template("sim"))
    assert checked(text).publish == "tcp://127.0.0.1:5570"


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("3.5e9", "3.5 GHz"),
        ("3.5e9", "3500MHz"),
        ("3.5e9", "3_500_000_000"),
        ("7.68e6", "7.68 MS/s"),
        ("2.5e-3", "2.5 ms"),
        ("2.5e-3", "2500 \u00b5s"),
        ("snr_db: 30", "snr_db: '30 dB'"),
        ("driver: sim", "driver: SIM"),
        ("rounds: 5", "rounds: 5\nestimator: ML\nscheme: Grouped\nreference:"),
        ("\n", "\r\n"),
        ("\n", "\r"),
        ("3.5e9", "3500 mhz"),
        ("3.5e9", "3.5\u202fGHz"),
        ("3.5e9", "!!float 3.5e9"),
        ("3.5e9", "\u201c3.5 GHz\u201d"),
        ("7.68e6", "7.68 MSa/s"),
        ("2.5e-3", "2.5e\u22123"),
        ("2.5e-3", "2.5 Ms"),
        ("2.5e-3", "0.002_5"),
        ("rounds: 5", "rounds: 0.5e1"),
        ("rounds: 5", "rounds: 005"),
        ("antennas: 2", "antennas: 2.0"),
        ("name: a", "name: \u2018a\u2019"),
        ("driver: sim", "driver: \uff53\uff49\uff4d"),
        ("snr_db: 30", "snr_db: 30\n  dc_offset_dbfs: \u221250 dBFS\n---\n"),
        ("carrier_hz", "---\n# empty\n---\ncarrier_hz"),
        (": ", ":\u00a0"),
        (
            "- {name: a, driver: sim, antennas: 2}\n  - {name: b, driver: sim,",
            "- &r {name: a, driver: sim, antennas: 2}\n  - {<<: *r, name: b,",
        ),
    ],
)
def test_other_spellings_mean_the_same(old, new):
    assert old in SMALL_LAB
    assert checked(SMALL_LAB.replace(old, new)) == checked(SMALL_LAB)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_names_stay_text_in_any_marked_encoding(tmp_path, encoding):
    text = SMALL_LAB.replace("name: a", "name: no").replace("name: b", "name: 010").replace("name: c", "name: Zoë")
    (tmp_path / "lab.yaml").write_text(text, encoding=encoding)
    assert [radio.name for radio in read_lab(tmp_path / "lab.yaml").lab.radios] == ["no", "010", "Zoë"]


def test_antennas_may_be_listed_with_names_channels_and_positions():
    listed = "antennas: [{name: top, channel: 1, position_m: [0, 0, 4 cm]}, {channel: 0}], position_m: [1, 2, 3]}"
    lab = checked(SMALL_LAB.replace("antennas: 2}", listed, 1))
    request = lab.requests(1e6)[0]
    assert (lab.antenna_names[:3], request.channels) == (("top", "a.0", "b.0"), (1, 0))
    assert request.position_m == ((0, 0, 0.04), pytest.approx((1.0428, 2, 3), abs=1e-4))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("carrier_hz", "carier_hz", r"1: carier_hz: This key is not known. Did you mean 'carrier_hz'\?"),
        (
            "3.5e9",
            "3.5",
            r"1: carrier_hz: 3.5 is out of range. Make it at least 1e\+06 Hz, or write its unit after it.",
        ),
        ("3.5e9", "3,5 GHz", r"1: carrier_hz: '3,5 GHz' has a comma, .* like 3.5e9 or 3.5 GHz."),
        ("3.5e9", "", "1: carrier_hz: This key has no value. Give one, or remove the key."),
        ("2.5e-3", "2.5 MHz", r"10: period_s: .* like 0.0025 or 2.5 ms."),
        ("2.5e-3", "3 ms", "10: period_s: The frame DDDSU repeats every 2.5 ms.* Use 2.5 ms."),
        ("rounds: 5", "rounds: many", "11: rounds: 'many' does not fit here. Give a whole number."),
        ("rounds: 5", "rounds: 5\nrounds: 6", "12: rounds: This key is given twice, first on line 11. Keep one."),
        ("rounds: 5", "estimator: tsl", "11: estimator: 'tsl' is not known. .*tls.*"),
        ("rounds: 5", "scheme: stars", "11: scheme: 'stars' is not known. Did you mean 'star'."),
        ("rounds: 5", "limits: 5", "11: limits: This must be a block of keys, such as phase_error_deg.*"),
        ("rounds: 5", "groups: [[a], [b]]", "11: groups: No link .* for c.0, c.1.*"),
        ("  snr_db", "\tsnr_db", "13: This is not valid YAML: .* Use spaces, not tabs."),
        ("snr_db", "snr", r"13: simulation.snr: This key is not known. Did you mean 'snr_db'\?"),
        ("name: b, driver: sim", "name: b, driver: usrp", r"8: radios\[1\].driver: 'usrp' is not known. .*"),
        ("name: b, driver: sim,", "name: b,", r"8: radios\[1\].driver: This key is required. Add it.*"),
        ("name: c", "name: a", r"9: radios\[2\].name: Two radios have this name. Give each its own."),
        ("name: c", 'name: "\\e[2J"', r"9: radios\[2\].name: .* cannot be printed. Remove it."),
        ("name: c", "position_m: [1, 2], name: c", r"9: radios\[2\].position_m: A position has three values.*"),
        (
            "c, driver: sim, antennas: 2",
            "c, driver: sim, antennas: 0",
            r"9: radios\[2\].antennas: '0' is not a count.*",
        ),
        ("rounds: 5", "tx_gain_db: 9\nmax_tx_gain_db: 6", r"7: radios\[0\].tx_gain_db: 9 dB is over max_tx_gain_db.*"),
        ("name: c", "agent: x, name: c", r"9: radios\[2\].agent: An agent needs somewhere to connect to.*"),
        ("rounds: 5", "rounds: 1,000", "11: rounds: '1,000' has a comma, .* like 1000."),
        ("rounds: 5", "rounds: 2.5", "11: rounds: '2.5' does not fit here. Give a whole number."),
        ("rounds: 5", "tx_gain_db: 10 dBm", "11: tx_gain_db: '10 dBm' is a power, .* Use dB."),
        ("rounds: 5", "limits: {snr_db: 2,5}", "11: limits.5: A comma has cut a number in two.*"),
        ("rounds: 5", "rounds: !env ROUNDS", "11: The tag '!env' is not known.*"),
        ("rounds: 5", "---\nrounds: 5", "12: A second document begins here.*"),
        ("rounds: 5", "<<: 5", "11: <<: This takes a block of keys.*"),
        ("rounds: 5", 'measured_links: "old\\links"', "11: This is not valid YAML: .* Write / in its place.*"),
        ("rounds: 5", 'measured_links: "old\\new"', "11: measured_links: .* Write / in its place."),
        ("rounds: 5", 'reference: "\\UFFFFFFFF"', "11: This is not valid YAML.*"),
        ("rounds: 5", 'reference: "a.0', r"14: .*quoted scalar, line 11\). Close the quotes."),
        ("rounds: 5", "receive_advance_s: 1e308", "11: receive_advance_s: .* out of range.*"),
        ("carrier_hz", "```yaml\ncarrier_hz", "1: .* Remove the ``` lines.*"),
        ("30e3", "30", "4: ofdm.subcarrier_spacing_hz: 30.* is out of range.* its unit after it."),
        ("  snr_db: 30", "  seed: 1\ndrift_deg: 3", "14: drift_deg: .* It belongs under simulation."),
        ("name: c", "name: c, args: type=b200,serial=1", r"9: radios\[2\].serial=1: .* args in quotes."),
        ("name: c", "name: c, serial: 031E1", r"9: radios\[2\].serial: .* as args: serial=..."),
        ("name: c", "name: c, agent:x", r"9: radios\[2\].agent:x: .* space after the colon."),
        ("name: c", "name: \u201cc, d\u201d", r"9: radios\[2\].name: Curly quotes .*"),
        ("name: c", "name: c, position_m: [0,5, 1, 2]", r"9: radios\[2\].position_m: .* points for decimals.*"),
        ("rounds: 5", "x: &x [*x]", "11: x: Aliases nest this more than 20 deep, or within itself.*"),
    ],
)
def test_an_error_gives_file_line_key_and_remedy(old, new, message):
    with pytest.raises(InputError) as refusal:
        checked(SMALL_LAB.replace(old, new))
    assert re.fullmatch("lab.yaml:" + message, str(refusal.value)), refusal.value


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\ntx_gain_db: 50", "\n#", r"radios\[0\].tx_gain_db: A real radio runs only at gains that are written here"),
        ("\ncarrier_hz", "\n#", "carrier_hz: This key is required"),
        ("args: type=b200,serial=SERIAL1", "", r"radios\[0\].args: Say which device"),
        ("SERIAL3", "SERIAL2", r"radios\[2\].args: Another radio has the same args"),
        ("type=b200,serial=SERIAL3", "serial=SERIAL2, type=b200", r"radios\[2\].args: Another radio has the same"),
        ("30.72 MHz  ", "30.72  ", r"^lab.yaml:21: radios\[0\].master_clock_hz: 30.72 is out of range[^\n]*$"),
        ("time_source: external", "time_source: none", "Several radios need a shared PPS"),
        ("name: usrp4", "name: usrp4, driver: sim", "Simulated and real radios"),
        ("scheme: grouped", "guard_symbols: 0\nreceive_advance_s: 30 us\nscheme: grouped", "still be sending"),
    ],
)
def test_real_radios_need_all_that_keeps_them_safe(old, new, message):
    assert old in template("b210")
    with pytest.raises(InputError, match=message):
        checked(template("b210").replace(old, new))


@pytest.mark.parametrize("raw", [b"", b"- 1", b"# caf\xe9\n", b"\0\1\2", b"[" * 50, b"\xff\xfea"])
def test_other_files_are_refused(tmp_path, raw):
    (tmp_path / "lab.yaml").write_bytes(raw)
    with pytest.raises(InputError, match=r"lab\.yaml:1: "):
        read_lab(tmp_path / "lab.yaml")


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.integers(0, len(SMALL_LAB)), st.integers(0, 12), st.text(":-[]{},&*!?'\"#\n 0.9e_x<", max_size=5))
def test_any_edit_gives_a_lab_or_a_located_error(place, removed, typed):
    try:
        outcome = "ok" * (len(checked(SMALL_LAB[:place] + typed + SMALL_LAB[place + removed :]).radios) > 0)
    except InputError as error:
        outcome = str(error)
    assert re.match(r"ok|lab\.yaml:\d+: ", outcome)
