"""The experiments of Jiang et al., 2018, section VIII."""

from testbed.experiments.papers.jiang import accumulation, fast, interleaving, most_antennas, round_robin, zero_forcing

CITATION = "X. Jiang et al., A Framework for Over-the-air Reciprocity Calibration for TDD Massive MIMO Systems, 2018"
EXPERIMENTS = tuple(
    module.EXPERIMENT for module in (zero_forcing, fast, most_antennas, round_robin, interleaving, accumulation)
)
