"""Builds a lab's schedule: for the scheme that it names, or with `auto` for the one of least predicted error."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from testbed.config.lab import SCHEME_KEYS, SCHEMES_WITH_USERS, Lab
from testbed.core.arrays import Index
from testbed.core.errors import LabError
from testbed.core.measured_links import MeasuredLinks
from testbed.core.run_config import why_unfit
from testbed.core.schedule import Schedule
from testbed.plan import frame, grouping
from testbed.plan.numerology import numerology_of
from testbed.plan.predict import Prediction, predict
from testbed.plan.site import Site, site_of
from testbed.plan.sounding_steps import multiplexed

# Errors within this ratio count as equal, and then the shorter schedule wins.
_AS_GOOD = 1.01
# More than `FEWEST_PILOTS_PER_PORT`, because the users' channel estimates limit the ideal beams in a comparison.
_PILOTS_PER_PORT_WITH_USERS = 24


@dataclass(frozen=True)
class Option:
    """A candidate scheme, with its schedule and predicted error. `lab` is the lab with that scheme's keys set."""

    lab: Lab
    schedule: Schedule
    prediction: Prediction


def _site(lab: Lab, measured: MeasuredLinks | None) -> Site:
    lab.check()
    return site_of(lab, numerology_of(lab), measured)


def plan(lab: Lab, measured: MeasuredLinks | None = None) -> Schedule:
    """Return a lab's schedule, at the sample rate that it asks for. Raises LabError if none can work."""
    site = _site(lab := lab.taking_part(), measured)
    return _best(lab, site).schedule if lab.scheme == "auto" else _checked(lab, frame.schedule_of(lab, site))


def plan_all_links(lab: Lab) -> Schedule:
    """Return a round-robin schedule, which sounds every link, with the period lengthened if necessary."""
    lab = lab.with_scheme("round-robin", full_every=1, guard_symbols=lab.guard_symbols or None)
    return frame.schedule_of(lab, _site(lab, None), stretch=True)


def plan_with_users(lab: Lab, together: bool = False) -> Schedule:
    """Return a schedule that sounds the array in groups, and its links to the users, for `lab.with_users()`.

    Mutual coupling shows only while the whole array sends at once. So it sends to the users in one turn if the band has
    room for that many pilots, or if `together` is set.
    """
    site, most = _site(lab, None), _most_ports(lab)
    whole, everyone, array, users = _with_users(lab)
    count = min(max(-(-len(array) // most), min(len(lab.radios), 2)), len(array))
    group = grouping.split(lab.with_scheme("grouped"), site, count) if count > 1 else 0 * array
    ends = [(array[group == own], array[group != own]) for own in np.unique(group) if count > 1]
    if together or count == 1 or len(lab.radios) * np.bincount(site.radio).max() <= most:
        ends.append((array, users))
    else:
        ends = [(senders, np.append(listeners, users)) for senders, listeners in ends]
    ends += [(some, array) for some in _turns_of(users, lab)]
    sounding_steps = [multiplexed(*pair, everyone.radio, step) for step, pair in enumerate(ends)]
    schedule = frame.schedule_of(whole, everyone, stretch=True, sounding_steps=sounding_steps)
    return schedule.listening(schedule.captures)


def plan_uplink(lab: Lab) -> Schedule:
    """Return a schedule in which only the users send pilots and the array listens, for `lab.with_users()`."""
    whole, everyone, array, users = _with_users(lab)
    sounding_steps = [multiplexed(some, array, everyone.radio, step) for step, some in enumerate(_turns_of(users, lab))]
    return frame.schedule_of(whole, everyone, stretch=True, sounding_steps=sounding_steps)


def _with_users(lab: Lab) -> tuple[Lab, Site, Index, Index]:
    """Return the lab with its users among its radios, its site, and the antennas of the array and of the users."""
    whole = lab.with_users().with_scheme("user-assisted", full_every=1, guard_symbols=lab.guard_symbols or None)
    everyone = _site(whole, None)
    array, users = np.split(np.arange(len(everyone.radio)), [lab.array_antennas])
    return whole, everyone, array, users


def _most_ports(lab: Lab) -> int:
    return max(numerology_of(lab).subcarriers // _PILOTS_PER_PORT_WITH_USERS, 1)


def _turns_of(users: Index, lab: Lab) -> list[Index]:
    return np.array_split(users, -(-len(users) // _most_ports(lab)))


def compare(lab: Lab, measured: MeasuredLinks | None = None) -> tuple[Site, Option, list[Option]]:
    """Return the site, the lab's own option, and one for each other scheme that can run, at any period it needs."""
    site = _site(lab := lab.taking_part(), measured)
    own = _best(lab, site) if lab.scheme == "auto" else _option(lab, site, plan(lab, measured))
    if own.schedule.users:  # No other scheme measures coupling, so none is comparable.
        return site, own, []
    apart = ("auto", "simultaneous", "loop", *SCHEMES_WITH_USERS)
    labs = [lab.with_scheme(name) for name in SCHEME_KEYS if name not in apart]
    labs[1:1] = [lab.with_scheme("grouped", grouping=way) for way in ("genetic", "best")]
    options = [own]
    for other in labs:
        with suppress(LabError):
            schedule = frame.schedule_of(other, site, stretch=True)
            if all(schedule.turns != option.schedule.turns for option in options):
                options.append(_option(other, site, schedule))
    return site, own, options[1:]


def _checked(lab: Lab, schedule: Schedule) -> Schedule:
    if reason := why_unfit(lab.estimator, schedule):
        raise LabError(("estimator",), reason)
    return schedule


def _option(lab: Lab, site: Site, schedule: Schedule) -> Option:
    return Option(lab, schedule, predict(schedule, site, lab.method().reference))


def _candidates(lab: Lab, budget_s: float) -> Iterator[Lab]:
    """Yield the schemes that `auto` tries: 2, 4, 8, ... groups up to the most that fit, and four other schemes."""
    antennas, radios = len(lab.antenna_radio), len(lab.radios)
    most = min(frame.steps_within(lab, budget_s), antennas)
    counts = {2**power for power in range(1, int(math.log2(max(most, 2))) + 1)} | {min(radios, most), most}
    for count in sorted(counts - {0, 1, antennas}):
        yield lab.with_scheme("grouped", groups=count, grouping="best")
    yield lab.with_scheme("round-robin")
    yield lab.with_scheme("neighbours")
    yield lab.with_scheme("clusters", grouping="best")
    yield lab.with_scheme("fast")


def _best(lab: Lab, site: Site) -> Option:
    """Return the candidate with the least predicted error within the air time, which defaults to half the period."""
    budget_s = lab.air_time_s or lab.period_s / 2
    schedules, refusals = [], []
    for candidate in _candidates(lab, budget_s):
        try:
            schedules.append((candidate, _checked(candidate, frame.schedule_of(candidate, site))))
        except LabError as refusal:
            refusals.append(refusal)
    if not schedules:
        raise refusals[0]
    options = [_option(one, site, schedule) for one, schedule in schedules if schedule.air_time_s <= budget_s]
    if not options:
        shortest_us = math.ceil(min(schedule.air_time_s for _, schedule in schedules) * 1e6)
        raise LabError(("air_time_s",), f"No scheme fits in {budget_s * 1e6:.9g} us. Allow {shortest_us} us.")
    least_deg = min(option.prediction.mean_error_deg for option in options)
    good = [option for option in options if option.prediction.mean_error_deg <= _AS_GOOD * least_deg]
    return min(good, key=lambda option: option.schedule.air_time_s)
