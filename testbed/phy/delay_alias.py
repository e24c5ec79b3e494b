"""Chooses by reciprocity between the delays that a burst with a missing edge leaves open.

A burst that lacks its last span looks like one that came a span earlier and lacks its first. But the air's delay is the
same both ways, and the radios' clock errors cancel in a round trip. So the two directions' delays add up to about the
same for every pair of radios.
"""

from collections.abc import Sequence

import numpy as np

from testbed.phy.rx_window import RxWindow


def choose_aliases(rx_windows: Sequence[RxWindow]) -> None:
    """Move each delay window that has `rivals` to the one that suits the opposite direction."""
    if not any(one.rivals for one in rx_windows):
        return
    combs = [(one, c, sender) for one in rx_windows for c, sender in one.senders.items() if one.windows[c].detected]
    certain = {(sender, one.radio): one.windows[c].peak for one, c, sender in combs if c not in one.rivals}
    trips = [delay + certain[pair[::-1]] for pair, delay in certain.items() if pair[::-1] in certain]
    for one, c, sender in combs:
        if c not in one.rivals:
            continue
        # Another burst between the same radios may have both its edges.
        if (due := certain.get((sender, one.radio))) is None:
            if (back := certain.get((one.radio, sender))) is None:
                continue
            due = float(np.median(trips)) - back if trips else back
        moves = np.array([0.0, *one.rivals.pop(c)])
        one.windows[c] = one.windows[c].moved(float(moves[np.abs(one.windows[c].peak + moves - due).argmin()]))
