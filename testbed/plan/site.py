"""What the planner knows of the links before any is sounded: measured, or else expected from the positions."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from testbed.config.lab import Lab
from testbed.core.arrays import Index, Real, divide
from testbed.core.measured_links import MeasuredLinks
from testbed.core.schedule import Numerology
from testbed_drivers.sim.propagation import PATH_LOSS_EXPONENT, SPEED_OF_LIGHT_M_S, expected_gains

_COUPLED_WAVELENGTHS = 2.0
_FAINTEST_SNR = 1e-6


@dataclass(frozen=True)
class Site:
    """
    Attributes:
        source: `measured`, or the name of the channel model.
        radio: [antenna].
        distance: [antenna, antenna]. Where there are measurements and no positions, it follows from the loss.
        snr, fit_gain: [rx, tx], as in `MeasuredLinks` but not in dB. The diagonal of `snr` is 0.
        image: The share of a pilot's power that two mixers throw onto other subcarriers.
        drift_rad, drift_time_s: How far and how fast the coefficients of two radios wander apart.
    """

    source: str
    radio: Index
    distance: Real
    snr: Real
    fit_gain: Real
    fading: float
    image: float
    drift_rad: float
    drift_time_s: float

    @property
    def two_way_snr(self) -> Real:
        return np.minimum(self.snr, self.snr.T)


def site_of(lab: Lab, numerology: Numerology, measured: MeasuredLinks | None) -> Site:
    """Without measurements the `simulation` section is what is assumed, for real radios too. Its seed is not used."""
    assumed, radio = lab.simulation, np.array(lab.antenna_radio)
    distance = cdist(lab.position_m, lab.position_m)
    placed = all(own.is_placed for own in lab.radios)
    image = 0.0 if assumed.image_rejection_db is None else 2 * 10 ** (-assumed.image_rejection_db / 10)
    if measured is None:
        source = _channel(lab, distance, placed)
        steady, fading = (
            gain * 10 ** (assumed.snr_db / 10) for gain in expected_gains(source, distance, radio, lab.carrier_hz)
        )
        if lab.is_simulated:
            boost = 10 ** (np.array([lab.gain_db(own, "tx_gain_db") or 0 for own in lab.radios])[radio] / 10)
            steady, fading = steady * boost, fading * boost
        snr = steady + fading
        snr = snr / (1 + image * snr)
        fit_gain = _fit_gain(numerology, assumed.delay_spread_s, snr, fading)
        depth = 1 - float(divide(np.sum(steady**2), np.sum((steady + fading) ** 2)))
    else:
        source, depth = "measured", measured.fading
        snr, fit_gain = (
            np.nan_to_num(10 ** (np.array(matrix, dtype=float) / 10))
            for matrix in (measured.snr_db, measured.fit_gain_db)
        )
        if not placed:
            distance = np.maximum((snr + snr.T) / 2, _FAINTEST_SNR) ** (-1 / PATH_LOSS_EXPONENT)
    is_link = 1 - np.eye(len(radio))
    return Site(
        source,
        radio,
        distance * is_link,
        np.maximum(snr, _FAINTEST_SNR) * is_link,
        np.maximum(fit_gain, 1),
        depth,
        image,
        np.radians(assumed.drift_deg),
        assumed.drift_time_s,
    )


def _channel(lab: Lab, distance_m: Real, placed: bool) -> str:
    if lab.is_simulated or "channel" in lab.simulation.model_fields_set or not placed:
        return lab.simulation.channel
    radio = np.array(lab.antenna_radio)
    between_m = distance_m[radio[:, None] != radio]
    coupled = not len(between_m) or between_m.min() < _COUPLED_WAVELENGTHS * SPEED_OF_LIGHT_M_S / lab.carrier_hz
    return "planar" if coupled else "distributed"


def _fit_gain(numerology: Numerology, delay_spread_s: float, snr: Real, echo_snr: Real) -> Real:
    """Subcarriers over the values that the receiver fits to them. The constants follow it on the simulator.

    It fits a few for the first path, and more for as much of the chains' ripple and of the echoes as it can see.
    """
    snr_db, echo_db = (10 * np.log10(np.maximum(ratio, _FAINTEST_SNR)) for ratio in (snr, echo_snr))
    ripple_s = 2e-9 * np.clip(snr_db - 5, 0, 40)
    echoes_s = delay_spread_s * np.clip(3.8 + 0.16 * echo_db, 0, 5.6)
    return numerology.subcarriers / (
        2.5 + 0.04 * np.maximum(snr_db, 0) + numerology.bandwidth_hz * (ripple_s + echoes_s)
    )
