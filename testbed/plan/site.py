"""The planner's model of the links: SNRs that were measured earlier, or else predicted from the antennas' positions."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from testbed.config.lab import Lab
from testbed.core.arrays import Index, Real, divide, power
from testbed.core.measured_links import MeasuredLinks
from testbed.core.schedule import Numerology
from testbed_drivers.sim.propagation import PATH_LOSS_EXPONENT, SPEED_OF_LIGHT_M_S, expected_gains, given_gains

_COUPLED_WAVELENGTHS = 2.0
_FAINTEST_SNR = 1e-6


@dataclass(frozen=True)
class Site:
    """The link budget and impairments from which a schedule is planned.

    Attributes:
        source: `measured`, or the name of the channel model.
        radio: [antenna], the index of each antenna's radio.
        distance: [antenna, antenna]. With measurements and no positions, it is inferred from the path loss.
        snr, fit_gain: [rx, tx], as in `MeasuredLinks` but linear. The diagonal of `snr` is 0.
        fading: The variance of a link's power over its squared mean: 0 if flat, 1 if Rayleigh.
        image: The fraction of a pilot's power that the two mixers' IQ images put on other subcarriers.
        drift_rad, drift_time_s: The size and the time scale of the phase drift between two radios.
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
    """Build a lab's site. Without measurements it assumes the `simulation` section (not its seed), for any radios."""
    assumed, radio = lab.simulation, np.array(lab.antenna_radio)
    distance = cdist(lab.position_m, lab.position_m)
    placed = all(own.is_placed for own in lab.radios)
    image = 0.0 if assumed.image_rejection_db is None else 2 * 10 ** (-assumed.image_rejection_db / 10)
    if measured is None:
        source = _channel(lab, distance, placed)
        steady, fading = (
            gain * 10 ** (assumed.snr_db / 10) for gain in expected_gains(source, distance, radio, lab.carrier_hz)
        )
        if assumed.given_paths is not None:
            gain, _ = given_gains(assumed.given_paths, radio, np.arange(len(radio)) >= lab.array_antennas)
            fading[: len(gain), : len(gain)] = power(gain).sum(axis=2) * 10 ** (assumed.snr_db / 10)
        if lab.uses_built_in_simulator:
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
    """Return the lab's channel model, or if real radios have positions and no model, one that suits their spacing."""
    if lab.uses_built_in_simulator or "channel" in lab.simulation.model_fields_set or not placed:
        return lab.simulation.channel
    radio = np.array(lab.antenna_radio)
    between_m = distance_m[radio[:, None] != radio]
    coupled = not len(between_m) or between_m.min() < _COUPLED_WAVELENGTHS * SPEED_OF_LIGHT_M_S / lab.carrier_hz
    return "planar" if coupled else "distributed"


def _fit_gain(numerology: Numerology, delay_spread_s: float, snr: Real, echo_snr: Real) -> Real:
    """Predict the SNR gain of channel estimation: the subcarriers over the number of parameters fitted to them.

    The receiver fits a few parameters for the first path, and more for the passband ripple and the echoes that stand
    above the noise. The constants are fitted to its behaviour on the simulator.
    """
    snr_db, echo_db = (10 * np.log10(np.maximum(ratio, _FAINTEST_SNR)) for ratio in (snr, echo_snr))
    ripple_s = 2e-9 * np.clip(snr_db - 5, 0, 40)
    echoes_s = delay_spread_s * np.clip(3.8 + 0.16 * echo_db, 0, 5.6)
    return numerology.subcarriers / (
        2.5 + 0.04 * np.maximum(snr_db, 0) + numerology.bandwidth_hz * (ripple_s + echoes_s)
    )
