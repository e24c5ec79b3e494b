"""Cao et al.: two groups of distributed radios calibrate each other, and their oscillators drift."""

from testbed.experiments.papers.cao import few_users, full_load, random_sites, two_radios

CITATION = (
    "Y. Cao et al., Experimental Performance Evaluation of Cell-free Massive MIMO Systems Using COTS RRU "
    "with OTA Reciprocity Calibration and Phase Synchronization"
)
EXPERIMENTS = (two_radios.EXPERIMENT, random_sites.EXPERIMENT, full_load.EXPERIMENT, few_users.EXPERIMENT)
