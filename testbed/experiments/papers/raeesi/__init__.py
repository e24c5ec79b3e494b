"""Raeesi et al., 2018: users echo the array's pilots, and the precoder undoes the mismatch of both sides."""

from testbed.experiments.papers.raeesi import blind, convergence, downlink_snr, reflections, sparsity, user_count

CITATION = (
    "O. Raeesi, A. Gokceoglu and M. Valkama, Estimation and Mitigation of Channel Non-Reciprocity in Massive MIMO, 2018"
)
EXPERIMENTS = tuple(
    module.EXPERIMENT for module in (blind, sparsity, convergence, user_count, downlink_snr, reflections)
)
