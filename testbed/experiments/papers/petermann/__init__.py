"""The experiments of Petermann et al., 2013, section IV, without channel coding."""

from testbed.experiments.papers.petermann import coupled, feedback_bits, rotations, uncoupled

CITATION = (
    "M. Petermann et al., Multi-User Pre-Processing in Multi-Antenna OFDM TDD Systems with Non-Reciprocal "
    "Transceivers, 2013"
)
EXPERIMENTS = tuple(module.EXPERIMENT for module in (uncoupled, coupled, feedback_bits, rotations))
