"""`testbed check` on simulated radios. `tests/vendor` has the checks that need a vendor's library."""

import numpy as np
import pytest
import yaml

from tests.support import SMALL_LAB, command, thorough


def check(lab_path, text, *flags):
    lab_path.write_text(text)
    result = command("check", lab_path, "--json", *flags)
    return result, {one["name"]: (one["status"], one["detail"]) for one in result.json["checks"]}


def test_it_measures_every_link_and_claims_no_check_that_it_could_not_make(lab_path):
    result, checks = check(lab_path, SMALL_LAB + "  delay_spread_s: 0\n  image_rejection_db: null\n")
    assert (result.returncode, result.json["status"]) == (0, "pass")
    assert [name for name, (status, _) in checks.items() if status == "skip"] == [
        "reference lock",
        "PPS",
        "tuning",
        "timed capture",
    ]
    snr_db = np.array(result.json["snr_db"], dtype=float)
    assert np.array_equal(np.isnan(snr_db), np.eye(6))
    assert 10 * np.log10(np.nanmean(10 ** (snr_db / 10))) == pytest.approx(30, abs=2)
    assert "latency 1.5" in checks["chain delays"][1]


@pytest.mark.parametrize(
    ("old", "new", "name", "status", "reason"),
    [
        ("rounds: 5", "rx_gain_db: 25", "clipping", "fail", "Lower rx_gain_db"),
        ("name: b,", "name: b, tx_gain_db: -70,", "link SNR", "fail", "Not heard: b.0, b.1."),
        thorough("snr_db: 30", "snr_db: 3", "link SNR", "warn", "--find-gains"),
        ("snr_db: 30", "latency_s: 45 us", "chain delays", "fail", "outside the receive window"),
        thorough("snr_db: 30", "skew_s: 4 us", "chain delays", "warn", "half a cyclic prefix"),
        ("snr_db: 30", "late_probability: 1", "trial rounds", "fail", "a: late (6)"),
        thorough("name: b,", "name: b, tx_gain_db: 1,", "clipping", "pass", "dBFS"),
    ],
)
def test_trouble_on_the_air_is_named(lab_path, old, new, name, status, reason):
    result, checks = check(lab_path, SMALL_LAB.replace(old, new))
    assert (checks[name][0], reason in checks[name][1]) == (status, True), checks
    assert result.returncode == (status == "fail")


@pytest.mark.parametrize(("limits", "tx_gain_db"), [("", 0), ("max_tx_gain_db: 10\nmax_rx_gain_db: 30\n", 10)])
def test_the_gains_that_it_prints_keep_to_the_limits_and_do_not_clip(lab_path, limits, tx_gain_db):
    text = SMALL_LAB.replace("snr_db: 30", "snr_db: 12").replace("rounds: 5\n", f"rx_gain_db: 28\n{limits}")
    lab_path.write_text(text)
    printed = yaml.safe_load(command("check", lab_path, "--find-gains").stdout.split("lab file's radios:")[1])
    assert [radio["tx_gain_db"] for radio in printed] == [tx_gain_db] * 3
    lab = yaml.safe_load(text)
    lab["radios"] = [radio | gains for radio, gains in zip(lab["radios"], printed, strict=True)]
    status, detail = check(lab_path, yaml.safe_dump(lab))[1]["clipping"]
    assert status == "pass"
    assert -13 <= float(detail.split()[2]) <= -4


@pytest.mark.parametrize(("antennas", "status"), [(2, "warn"), (3, "pass")])
def test_it_warns_of_a_link_that_nothing_can_check(lab_path, antennas, status):
    radios = f"radios: [{{name: a, driver: sim, antennas: {antennas}}}]\nscheme: round-robin\n"
    result, checks = check(lab_path, SMALL_LAB.partition("radios:")[0] + radios)
    assert (result.returncode, result.json["status"], checks["redundancy"][0]) == (0, status, status)
    assert ("unverified. Nothing checks the link a.0 - a.1." in checks["redundancy"][1]) == (status == "warn")
