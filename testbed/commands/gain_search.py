"""Searches for the gains that give the best SNR without clipping."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from testbed.config.lab import Lab
from testbed.core.arrays import Real
from testbed.core.schedule import Schedule
from testbed.diagnostics.survey import Survey
from testbed.runtime.probe import Probe

_TX_STEP_DB = 6.0
_STEPS_BELOW = 4
_TARGET_PEAK_DBFS, _PEAK_TOLERANCE_DB = -9.0, 3.0
_CLIPPED_BACK_OFF_DB = 12.0
_MOST_RX_STEPS = 8
# A higher transmit gain is chosen only if it improves the SNR by this much.
_WORTHWHILE_DB = 0.5


@dataclass(frozen=True)
class Gains:
    """`tx_db` and `rx_db` are [radio]; `snr_db` is the median over the scheme's links."""

    tx_db: Real
    rx_db: Real
    snr_db: float


def find_gains(probe: Probe, lab: Lab, schedule: Schedule, say: Callable[[str], None]) -> Gains | None:
    """Raises every transmitter in steps from well below its written gain, adjusting the receive gains at each.

    Without `max_tx_gain_db` the written gain is the limit. None if even the quietest step clips.
    """
    agent_manager, radios = probe.agent_manager, range(len(lab.radios))
    written_db = np.array([lab.gain_db(radio, "tx_gain_db") or 0.0 for radio in lab.radios])
    tx_least, tx_most = np.transpose([agent_manager.facts[radio].tx_gain_range_db for radio in radios])
    rx_least, rx_most = np.transpose([agent_manager.facts[radio].rx_gain_range_db for radio in radios])
    tx_limit, rx_limit = (
        np.array([lab.gain_db(radio, key) for radio in lab.radios], dtype=float)
        for key in ("max_tx_gain_db", "max_rx_gain_db")
    )
    tx_most = np.minimum(tx_most, np.where(np.isnan(tx_limit), written_db, tx_limit))
    rx_most = np.fmin(rx_most, rx_limit)
    rx_db = np.array([agent_manager.settings[radio].rx_gain_db for radio in radios])

    def levelled(tx_db: Real) -> Survey | None:
        """Moves `rx_db` until each radio's peak is near the target, or can go no further."""
        for step in range(_MOST_RX_STEPS + 1):
            probe.set_gains(tx_db, rx_db)
            if (survey := Survey.of(*probe.play(schedule, 2))) is None:
                continue
            own = [schedule.antennas_of(radio) for radio in radios]
            change_db = np.array(
                [
                    -_CLIPPED_BACK_OFF_DB if survey.clipped[a].any() else _TARGET_PEAK_DBFS - survey.peak_dbfs[a].max()
                    for a in own
                ]
            )
            moved_db = np.clip(rx_db + np.round(change_db) * (abs(change_db) > _PEAK_TOLERANCE_DB), rx_least, rx_most)
            if np.array_equal(moved_db, rx_db) or step == _MOST_RX_STEPS:
                return survey
            rx_db[:] = moved_db
        return None

    best, previous_db = None, None
    for step in itertools.count(-_STEPS_BELOW):
        tx_db = np.clip(written_db + step * _TX_STEP_DB, tx_least, tx_most)
        if previous_db is None or not np.array_equal(tx_db, previous_db):
            survey = levelled(tx_db)
            if survey is None or survey.clipped.any():
                break
            found = Gains(tx_db, rx_db.copy(), float(np.nanmedian(survey.snr_db)))
            say(f"Transmit gain up to {tx_db.max():g} dB: median SNR {found.snr_db:.1f} dB")
            if best is None or found.snr_db > best.snr_db + _WORTHWHILE_DB:
                best = found
        if np.array_equal(previous_db := tx_db, tx_most):
            break
    return best
