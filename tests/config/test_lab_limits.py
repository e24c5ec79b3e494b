"""Past a limit the refusal is quick and clear, and up to it a lab loads."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from testbed.config.lab_file import parse_lab
from testbed.config.schema import schema_text
from testbed.core.errors import InputError
from tests.support import SMALL_LAB

SCHEMA = json.loads(schema_text())
CAPPED = """
import json, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
from pathlib import Path
from testbed.core.errors import InputError
from testbed.config.lab_file import read_lab
from testbed.config.links_file import measured_links
for path in sys.argv[1:]:
    try:
        measured_links(read_lab(Path(path)))
        print('"loaded"')
    except InputError as error:
        print(json.dumps(str(error)))
"""


def with_radios(key, count, antennas):
    listed = "".join(f"  - {{<<: *r, name: r{n}}}\n" for n in range(1, count))
    others = SMALL_LAB if key == "users" else re.sub(r"radios:\n(  - .*\n)*", "", SMALL_LAB)
    return f"{others}{key}:\n  - &r {{name: r0, driver: sim, antennas: {antennas}}}\n{listed}"


def tenfold(first, form):
    return f"a0: &a0 {first}\n" + "".join(f"a{n + 1}: &a{n + 1} {form % (f'*a{n},' * 10)}\n" for n in range(9))


def past_the_limits(folder):
    """The path of each lab file, and words of its refusal."""
    for name in ("huge.yaml", "huge.s4p", "huge.json"):
        with (folder / name).open("wb") as file:
            file.truncate(2**32)
    (folder / "many.s99999p").write_text("# GHz S RI R 50\n3.5 0 0\n")
    (folder / "many.ts").write_text("[Version] 2.0\n# GHz S RI R 50\n[Number of Ports] 99999\n")
    (folder / "deep.json").write_text('{"x":' + "[" * 100_000)
    wide = "{" + ", ".join(f"k{n}: 0" for n in range(400)) + "}"
    texts = {
        "[" * 100_000: "nested more than 20 deep",
        "".join(f"{' ' * n}a:\n" for n in range(1000)): "nested more than 20 deep",
        tenfold("x", "[%s]"): "over 100,000 values",
        tenfold("x" * 4000, "[%s]"): "or 4 MiB",
        tenfold("{x: 1}", "{<<: [%s]}"): "not known",
        f"a: &a {wide}\nb: {{<<: [{'*a,' * 400}]}}": "over 100,000 values",
        "a: &a {<<: *a}": "within itself",
        "a: &a [*a, *a]": "within itself",
        f"{SMALL_LAB}users: [&a {wide}, {'*a,' * 50}]": "is required",
        with_radios("radios", 1000, 1024): "1,024,000 antennas in all",
        with_radios("users", 2, 513): "1,026 antennas in all",
        SMALL_LAB.replace("rounds: 5", "rounds: " + "9" * 5000): "more than 4,096 characters",
        SMALL_LAB.replace("name: c", "name: " + "c" * 256): "at most 255 characters",
        SMALL_LAB + "  s_parameters: huge.s4p": "over 256 MiB",
        SMALL_LAB + "  s_parameters: many.s99999p": "more than 1,024 ports",
        SMALL_LAB + "  s_parameters: many.ts": "more than 1,024 ports",
        SMALL_LAB + "measured_links: huge.json": "the most for the links of 6 antennas",
        SMALL_LAB + "measured_links: deep.json": "holds no measured links",
    }
    cases = {folder / "huge.yaml": "over 4 MiB"}
    for n, (text, words) in enumerate(texts.items()):
        (folder / f"{n}.yaml").write_text(text)
        cases[folder / f"{n}.yaml"] = words
    return cases


def test_refusals_fit_a_cap_on_memory_and_time(tmp_path):
    cases = past_the_limits(tmp_path)
    # Each of BLAS's threads takes address space.
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run([sys.executable, "-c", CAPPED, *cases], capture_output=True, text=True, env=environment)
    assert (done.returncode, done.stderr) == (0, "")
    for words, line in zip(cases.values(), done.stdout.splitlines(), strict=True):
        assert words in json.loads(line)
        assert len(line) < 10_000


def test_the_most_antennas_load():
    lab = parse_lab(with_radios("radios", 256, 4), Path("lab.yaml")).lab
    lab.check()
    assert len(lab.antenna_names) == 1024


@pytest.mark.parametrize(
    ("block", "place"),
    [
        (None, "%s"),
        ("Ofdm", "ofdm: {%s}"),
        ("Radio", "radios: [{%s}]"),
        ("Antenna", "radios: [{antennas: [{%s}]}]"),
        ("Simulation", "simulation: {%s}"),
    ],
)
def test_no_key_takes_a_huge_whole_number(block, place):
    keys = (SCHEMA["definitions"][block] if block else SCHEMA)["properties"]
    for key in (key for key, about in keys.items() if '"integer"' in json.dumps(about)):
        with pytest.raises(InputError, match=rf"{key}(\[0\])?: (?!This key)"):
            parse_lab(place % f"{key}: {2**64}", Path("lab.yaml"))
