"""Lab files for the virtual radios, and scores against their truth."""

import numpy as np
import yaml

import testbed
from virtual_soapy.families import FAMILIES

RATE_HZ = 7.68e6
# On the steps of both a UBX and a B210.
COMMON_CARRIER_HZ = 2_449_925_626.40


def virtual_radio(serial, driver, family, **keys):
    tx_gain_db, rx_gain_db = FAMILIES[family].nominal_gain_db
    radio = {"name": f"r{serial}", "driver": driver, "antennas": 2, "tx_gain_db": tx_gain_db, "rx_gain_db": rx_gain_db}
    radio["args"] = "type=soapy," * (driver == "uhd") + f"driver=virtual,serial={serial}"
    radio |= {"burst_padding_samples": 128, "burst_lead_in_samples": 64}
    if family == "b210":
        radio["master_clock_hz"] = 30.72e6
    if "PPS" not in FAMILIES[family].clocks:
        radio |= {"clock_source": "none", "time_source": "none", "queued_captures": 1}
    return radio | keys


def write_lab(path, radios, **keys):
    lab = {
        "carrier_hz": 2.45e9,
        "sample_rate_hz": RATE_HZ,
        "ofdm": {"subcarrier_spacing_hz": 30e3, "resource_blocks": 16},
        "period_s": 0.02,
        "lead_s": 0.15,
        "radios": radios,
    }
    path.write_text(yaml.safe_dump(lab | keys))
    return path


def error_deg(virtual, path):
    """The mean phase error of the worst antenna that has coefficients."""
    calibration = testbed.load_calibration(path)
    truth = virtual.truth(calibration.frequency_hz, calibration.time_s)[: len(calibration.antenna)]
    ratio = calibration.coefficient * truth[calibration.reference] / truth
    return np.nanmax(np.abs(np.angle(ratio, deg=True)).mean(axis=1))
