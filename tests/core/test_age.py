"""A calibration goes stale with age, even where no phase between radios can drift."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import testbed
from testbed.core.calibration import checked_for_use
from testbed.simulation.labs import simulated_lab
from testbed.simulation.simulate import calibrations
from tests.support import NARROW, ROOT, codes

MONTH_S = 30 * 86400


@cache
def one_radio(limit_deg=5):
    lab = simulated_lab(1, 4, scheme="round-robin", limits={"phase_error_deg": limit_deg}, **NARROW)
    return list(calibrations(lab, 5))[-1]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("age_s", "status"), [(0, "pass"), (55, "pass"), (70, "warn"), (599, "warn"), (601, "fail"), (MONTH_S, "fail")]
)
def test_one_radio_warns_after_a_minute_and_fails_after_ten(age_s, status, sign):
    later = one_radio().at(one_radio().time_s + sign * age_s)
    assert (later.status, [one.code for one in later.findings]) == (status, ["stale"] * (status != "pass"))


def test_the_warning_names_its_cause_and_follows_the_labs_limit():
    (finding,) = one_radio().at(one_radio().time_s - 100).findings
    assert finding.antennas == ("ru1.1", "ru1.2", "ru1.3")
    assert finding.message.startswith("100 s before its round, the expected phase error is up to 8.0 degrees, allowing")
    assert one_radio(10).at(one_radio(10).time_s + 100).status == "pass"


def test_the_error_bar_and_the_period_hold_the_assumed_drift():
    calibration = one_radio()
    later = calibration.at(calibration.time_s + 100)
    assert np.degrees(later.std / abs(later.coefficient))[1:] == pytest.approx(10, rel=0.02)
    assert (later.std[0].max(), np.array_equal(later.coefficient, calibration.coefficient)) == (0, True)
    assert (calibration.period_s(2), calibration.period_s(10)) == (25, 60)


@given(st.floats(-1e9, 1e9), st.floats(0, 1))
def test_a_moment_further_away_is_never_better(age_s, share):
    near, far = (one_radio().at(one_radio().time_s + one) for one in (share * age_s, age_s))
    order = ("pass", "warn", "fail").index
    assert order(near.status) <= order(far.status)
    assert (near.std <= far.std).all()


def test_apply_keeps_the_age_limit_that_it_is_given():
    calibration = one_radio()
    uplink, hour_s = np.ones(calibration.coefficient.shape), calibration.time_s + 3600
    assert np.array_equal(calibration.apply(uplink, time_s=hour_s, max_age_s=4000), calibration.coefficient)
    with pytest.raises(testbed.TestbedError, match="the limit is 600 s"):
        calibration.apply(uplink, time_s=hour_s)


@pytest.mark.parametrize("version", [1, 2])
def test_stored_calibrations_age_by_the_same_rules(version):
    stored = testbed.load_calibration(ROOT / f"calib_sessions/format-{version}/calibration.npz")
    for calibration in (stored, replace(stored, _tracking=None)):
        checked = [
            checked_for_use(calibration, stored.time_s + age_s, {}) for age_s in (1, 100, -100, MONTH_S, -MONTH_S)
        ]
        assert [one.status for one in checked] == ["pass", "warn", "warn", "fail", "fail"]
        assert all(list(codes(one.findings)) == ["stale"] for one in checked[1:])
    if version == 2:
        assert stored.at(stored.time_s + MONTH_S).status == "fail"
