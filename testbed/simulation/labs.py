"""Simulated labs made in code."""

from typing import Any

from testbed.config.lab import Lab


def simulated_lab(count: int = 4, antennas_each: int = 4, /, **keys: Any) -> Lab:
    """`count` equal radios on a 20 MHz NR carrier. `keys` are any keys of a lab file, and replace those here."""
    return Lab.model_validate(
        {
            "carrier_hz": 3.5e9,
            "sample_rate_hz": 30.72e6,
            "ofdm": {"subcarrier_spacing_hz": 30e3, "resource_blocks": 51},
            "radios": [{"name": f"ru{n + 1}", "driver": "sim", "antennas": antennas_each} for n in range(count)],
        }
        | keys
    )


def coupled_lab(count: int = 4, antennas_each: int = 4, /, **keys: Any) -> Lab:
    """Dipoles on badly matched radios, and four users who walk. `simulation` adds to its keys here."""
    simulation = {"snr_db": 30, "doppler_hz": 10, "s_parameters": "dipoles", "reflection_spread_db": -10}
    users = [{"name": f"ue{n + 1}", "driver": "sim", "antennas": 1} for n in range(4)]
    keys["simulation"] = simulation | keys.get("simulation", {})
    return simulated_lab(count, antennas_each, **{"scheme": "user-assisted", "users": users, "period_s": 0.02} | keys)
