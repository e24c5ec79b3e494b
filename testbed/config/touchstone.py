"""Reads Touchstone files, and gives the simulated array the S-parameters of the one that a lab file names."""

import io
import re
import warnings
from pathlib import Path

import numpy as np

from testbed.config.lab import MOST_ANTENNAS, Lab
from testbed.config.named_path import named_path
from testbed.core.arrays import Complex, Real
from testbed.core.errors import InputError, LabError
from testbed.core.extras import missing_extra
from testbed.core.text_file import decode_any_code_page, read_at_most

_KEY = ("simulation", "s_parameters")
_PORT_OHM = 50.0
# The carrier may lie outside the file's frequencies by this fraction, so that a file of one frequency can be used.
_SLACK = 1e-3
# 64 ports at 2,001 frequencies.
_MOST_BYTES = 2**28


def with_s_parameters(lab: Lab, folder: Path) -> Lab:
    """Return the lab with the file's S-matrix at the carrier, so that a remote agent does not need the file."""
    simulation = lab.simulation
    if simulation.s_parameters is not None and simulation.s_matrix is not None:
        raise LabError(_KEY, "s_matrix gives the S-parameters too. Keep one of the two.")
    if simulation.s_parameters is None or simulation.has_dipoles:
        return lab
    matrix = _at_carrier(named_path(folder, simulation.s_parameters), lab.carrier_hz)
    parts = tuple(tuple((entry.real, entry.imag) for entry in row) for row in matrix.tolist())
    return lab.model_copy(update={"simulation": simulation.model_copy(update={"s_matrix": parts})})


def _check_ports(contents: str, path: Path) -> None:
    """scikit-rf makes room for as many ports as the name or the header claims."""
    claims = re.findall(r"(?i)^\.[a-z](\d+)p", path.suffix) + re.findall(r"(?i)\[number of ports\]\s*(\d+)", contents)
    if any(float(ports) > MOST_ANTENNAS for ports in claims):
        raise ValueError(f"it claims more than {MOST_ANTENNAS:,} ports")


def read_touchstone(path: Path, port_ohm: float | None = None) -> tuple[Real, Complex, str]:
    """Return the frequencies in ascending order, S [frequency, to port, from port], and the file's text.

    With `port_ohm`, S is renormalised to ports of that impedance.
    """
    raw = read_at_most(path, _MOST_BYTES, "a Touchstone file")
    try:
        from skrf import Network
    except ImportError as error:
        raise InputError(missing_extra("touchstone", "A Touchstone file")) from error
    try:
        # Only comments can hold anything beyond ASCII, so a guess does no harm.
        contents, _ = decode_any_code_page(raw, path)
        _check_ports(contents, path)
        text = io.StringIO(contents, newline=None)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # Given a file, `Network` itself would first try to unpickle it.
            network, text.name = Network(), path.name
            network.read_touchstone(text)
            if port_ohm is not None:
                network.renormalize(port_ohm)
        order = np.argsort(network.f)
        frequency_hz, scattering = network.f[order], network.s[order]
        if not (len(frequency_hz) and np.isfinite(scattering).all()):
            raise ValueError("it has no numbers, or some that are not finite")
    except Exception as error:  # scikit-rf raises many kinds on a damaged file.
        remedy = "Export it again, with its number of ports in the name, as in .s4p."
        raise InputError(f"{path} is not a Touchstone file ({error}). {remedy}") from error
    return frequency_hz, scattering, contents


def _at_carrier(path: Path, carrier_hz: float) -> Complex:
    try:
        frequency_hz, scattering, _ = read_touchstone(path, _PORT_OHM)
    except InputError as error:
        raise LabError(_KEY, str(error) + " Give a Touchstone file, or dipoles." * (not path.is_file())) from error
    if not frequency_hz[0] * (1 - _SLACK) <= carrier_hz <= frequency_hz[-1] * (1 + _SLACK):
        raise LabError(
            _KEY,
            f"{path} reaches from {frequency_hz[0] / 1e9:g} to {frequency_hz[-1] / 1e9:g} GHz, and the carrier is at "
            f"{carrier_hz / 1e9:g}. Change carrier_hz, or give a file that covers it.",
        )
    return np.apply_along_axis(lambda entry: np.interp(carrier_hz, frequency_hz, entry), 0, scattering)
