"""Simulated labs made in code."""

from typing import Any

from testbed.model.lab import Lab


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
