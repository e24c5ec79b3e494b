"""Vieira et al. (2017): a planar array that calibrates itself through mutual coupling."""

from testbed.experiments.papers.vieira import components, convergence, evm, mse, wideband

CITATION = (
    "J. Vieira, F. Rusek, O. Edfors, S. Malkowsky, L. Liu and F. Tufvesson, "
    "Reciprocity Calibration for Massive MIMO: Proposal, Modeling and Validation, 2017"
)
EXPERIMENTS = (mse.EXPERIMENT, convergence.EXPERIMENT, evm.EXPERIMENT, components.EXPERIMENT, wideband.EXPERIMENT)
