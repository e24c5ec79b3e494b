"""The schemes in which users measure the downlink (Petermann et al.; Raeesi et al.)."""

import numpy as np

from testbed.config.lab import Lab
from testbed.core.errors import LabError
from testbed.plan.numerology import numerology_of
from testbed.plan.site import Site
from testbed.plan.sounding_steps import SoundingStep, multiplexed

# Of the matrix over all subcarriers, which is 64 MB in every message.
_MOST_ENTRIES = 2**23
_MOST_FULLY_COUPLED, _MOST_ROUNDS = 64, 256


def sounding_steps(lab: Lab, site: Site) -> list[SoundingStep]:
    """The whole array sends at once, as it does with data, since a port that is silent reflects otherwise."""
    array, users = np.split(np.arange(len(site.radio)), [lab.array_antennas])
    if len(users) < 2:
        raise LabError(
            ("users",),
            f"scheme: {lab.scheme} calibrates by users, and checks each against the others. "
            "List radios with two antennas or more in all under users, as under radios.",
        )
    if lab.scheme == "round-trip" and len(array) < 2 * len(users):
        raise LabError(
            ("users",),
            f"{len(array)} antennas cannot tell the echoes of {len(users)} users well apart. "
            "Use half as many users as antennas at most, or scheme: user-assisted.",
        )
    if lab.coupling != "none" and len(array) ** 2 * numerology_of(lab).subcarriers > _MOST_ENTRIES:
        raise LabError(
            ("coupling",),
            f"A matrix holds at most {_MOST_ENTRIES} entries, which is antennas squared times subcarriers. "
            "Narrow the band, or use coupling: none.",
        )
    if (site.distance[np.ix_(array, array)] < (lab.method().coupling_m or 0)).sum(axis=1).max() > _MOST_FULLY_COUPLED:
        raise LabError(("coupling",), f"An antenna may couple to {_MOST_FULLY_COUPLED} others. Use less, or auto.")
    if lab.average_rounds > _MOST_ROUNDS:
        raise LabError(("average_rounds",), f"This scheme keeps each round that it fits. Use at most {_MOST_ROUNDS}.")
    return [multiplexed(array, users, site.radio, 0), multiplexed(users, array, site.radio, 1)]
