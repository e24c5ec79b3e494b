"""The schemes in which users measure the downlink (Petermann et al.; Raeesi et al.)."""

import numpy as np

from testbed.config.lab import Lab
from testbed.core.errors import LabError
from testbed.plan.numerology import numerology_of
from testbed.plan.site import Site
from testbed.plan.sounding_steps import SoundingStep, multiplexed

# The limit on the calibration matrix, over all subcarriers. It then takes 64 MB in every message.
_MOST_ENTRIES = 2**23
_MOST_FULLY_COUPLED, _MOST_ROUNDS = 64, 256


def sounding_steps(lab: Lab, site: Site) -> list[SoundingStep]:
    """Return two steps: the array sends to the users, and the users send to the array.

    The whole array sends at once, as it does with data, because a silent port has a different reflection coefficient.
    """
    array, users = np.split(np.arange(len(site.radio)), [lab.array_antennas])
    if len(users) < 2:
        raise LabError(
            ("users",),
            f"scheme: {lab.scheme} needs users to measure the downlink, and checks each against the others. "
            "Under users, list radios with two antennas or more in total. They take the same keys as under radios.",
        )
    if lab.scheme == "round-trip" and len(array) < 2 * len(users):
        raise LabError(
            ("users",),
            f"{len(array)} antennas are too few to separate the echoes of {len(users)} users. "
            "Use at most half as many users as antennas, or scheme: user-assisted.",
        )
    if lab.coupling != "none" and len(array) ** 2 * numerology_of(lab).subcarriers > _MOST_ENTRIES:
        raise LabError(
            ("coupling",),
            f"The calibration matrix would have more than {_MOST_ENTRIES:,} entries (antennas squared times "
            "subcarriers). Narrow the band, or use coupling: none.",
        )
    if (site.distance[np.ix_(array, array)] < (lab.method().coupling_m or 0)).sum(axis=1).max() > _MOST_FULLY_COUPLED:
        raise LabError(
            ("coupling",),
            f"This couples more than {_MOST_FULLY_COUPLED} antennas together. Use a shorter distance, or auto.",
        )
    if lab.average_rounds > _MOST_ROUNDS:
        raise LabError(
            ("average_rounds",), f"This scheme holds every averaged round in memory. Use at most {_MOST_ROUNDS}."
        )
    return [multiplexed(array, users, site.radio, 0), multiplexed(users, array, site.radio, 1)]
