import json
from importlib import resources
from pathlib import Path

import pytest
import yaml
from jsonschema import Draft7Validator

from testbed.config.lab_file import parse_lab, template, template_names
from testbed.config.schema import schema_text
from testbed.config.yaml_text import Document
from testbed.core.errors import InputError
from tests.support import SMALL_LAB

SCHEMA = json.loads(schema_text())


def complaints(text):
    """As parsers differ: with types and merges, with neither, and with merges alone."""
    seen = (yaml.safe_load(text), yaml.load(text, yaml.BaseLoader), Document.parse(text, Path()).value)
    return [[error.message for error in Draft7Validator(SCHEMA).iter_errors(one)] for one in seen]


def test_the_copy_in_the_package_is_current():
    copy = resources.files("testbed.config") / "lab.schema.json"
    assert json.loads(copy.read_text()) == SCHEMA, "Run: testbed schema --out testbed/config/lab.schema.json --force"


def test_it_is_a_schema_that_describes_every_key():
    Draft7Validator.check_schema(SCHEMA)
    blocks = [SCHEMA, *SCHEMA["definitions"].values()]
    assert [key for block in blocks for key, about in block["properties"].items() if "description" not in about] == []


@pytest.mark.parametrize("name", template_names())
def test_every_template_validates(name):
    assert complaints(template(name)) == [[], [], []]


def test_what_people_type_validates():
    text = """
carrier_hz: 3500MHZ
sample_rate_hz: 7.68 Msps
ofdm: {subcarrier_spacing_hz: 30_000, resource_blocks: 1.1e1}
radios:
  - &a {name: 010, driver: SIM, antennas: '2', args: {serial: 031E1}, timed_tuning: Yes, tx_port: tx/rx}
  - {<<: [*a], name: no, antennas: [{name: 1.5, position_m: [\u22124 cm, 0, 1e-2]}]}
scheme: Round_Robin
period_s: 2500 \u00b5s
pilots: 2
groups: [[010], [no]]
coupling: 6 cm
limits: {efficiency_loss_percent: 5%}
network: {allowed_keys: one.key}
simulation: {drift_deg: 5\u00b0, faults: [{kind: Low SNR, at: 010}], s_matrix: [[[0, 1e-3]]]}
"""
    parse_lab(text, Path("lab.yaml"))
    assert complaints(text) == [[], [], []]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("rounds", "round"),
        ("3.5e9", "3.5"),
        ("3.5e9", "3,5 GHz"),
        ("2.5e-3", "2.5 MHz"),
        ("carrier_hz: 3.5e9", ""),
        ("name: b, driver: sim,", "name: b,"),
        ("driver: sim", "driver: usrp"),
        ("antennas: 2", "antennas: 0"),
        ("antennas: 2", "antennas: two"),
        ("name: c", "name: c, position_m: [1, 2]"),
        ("name: c", "name: c, tx_gain_db: 500"),
        ("rounds: 5", "rounds: 2.5"),
        ("rounds: 5", "scheme: stars"),
        ("snr_db: 30", "snr_db: 30 dBm"),
    ],
)
def test_a_mistake_fails_in_the_editor_as_in_the_reader(old, new):
    text = SMALL_LAB.replace(old, new)
    assert not Draft7Validator(SCHEMA).is_valid(yaml.safe_load(text))
    with pytest.raises(InputError):
        parse_lab(text, Path("lab.yaml"))
