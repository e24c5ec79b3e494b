"""Vieira et al. (2017): a planar array that calibrates itself through mutual coupling.

The paper's estimators are the generalised method of moments (GMM) and expectation-maximisation (EM). A "place" is one
of the two antennas whose error is reported: a corner, and the one beside the reference.
"""

from testbed.experiments.papers.vieira import components, convergence, evm, mse, wideband

CITATION = (
    "J. Vieira, F. Rusek, O. Edfors, S. Malkowsky, L. Liu and F. Tufvesson, "
    "Reciprocity Calibration for Massive MIMO: Proposal, Modeling and Validation, 2017"
)
EXPERIMENTS = (mse.EXPERIMENT, convergence.EXPERIMENT, evm.EXPERIMENT, components.EXPERIMENT, wideband.EXPERIMENT)
