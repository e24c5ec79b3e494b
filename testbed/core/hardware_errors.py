"""The phase errors of real transceivers that look like part of a coefficient, and so leave no residual."""

import numpy as np
from msgspec import Struct

from testbed.core.arrays import Complex, Index, Real, power


class HardwareErrors(Struct, frozen=True):
    """What the pilots' shapes show of phase noise, settling and compression. Variances are in rad^2.

    Attributes:
        radio: [antenna], the index of its radio.
        turn: [antenna], the same number for antennas that send together.
        radio_var: [radio], of the phase error that all its antennas share in one round.
        turn_var: [antenna], of the further error in its own turn, which averages over the rounds.
        compression, compression_var: [antenna], the likeliest error of log f from its amplifier, and its variance.
        spilled: The most of a pilot's power that phase noise spills onto other subcarriers.
    """

    radio: Index
    turn: Index
    radio_var: Real
    turn_var: Real
    compression: Complex
    compression_var: Real
    spilled: float

    def of_radios(self, reference: int) -> Real:
        """[radio], the variance of its phase in one round, against the radio of the `reference` antenna."""
        variance = self.radio_var + self.radio_var[anchor := self.radio.item(reference)]
        variance[anchor] = 0
        return variance

    def of_bursts(self, reference: int, rounds: int) -> Real:
        """[antenna], the variance from phase noise and settling after an average of `rounds`, against `reference`."""
        together = (self.turn == self.turn[reference]) & (self.radio == self.radio[reference])
        return self.of_radios(reference)[self.radio] + (self.turn_var + self.turn_var[reference]) / rounds * ~together

    def of_amplifiers(self, reference: int) -> Real:
        """[antenna], the mean square error from compression, against `reference`."""
        variance = self.compression_var + self.compression_var[reference]
        variance[reference] = 0
        return variance + power(self.compression - self.compression[np.newaxis, reference])
