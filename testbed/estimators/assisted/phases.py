"""The radios' phases, which come and go between one use of a matrix and the next.

An oscillator's phase p enters its transmitters as exp(j p) and its receivers as exp(-j p). So with L = diag(exp(j p)),
M becomes L M L. Its diagonal shows only 2 p, and the coupling between radios settles the sign of each exp(j p).
"""

import numpy as np

from testbed.estimators.assisted.smooth_matrix import Exchanges
from testbed.model.arrays import Complex, Index, power

_STEPS = 4


def turned(links: Exchanges, turn: Complex) -> Exchanges:
    """Links that L M L fits, as M does. `turn` is L's diagonal [antenna, round], or [node, antenna, round]."""
    return Exchanges(links.uplink * turn[..., None], links.downlink / turn[..., None], links.place)


def refined_turns(links: Exchanges, matrix: Complex, radio: Index, turn: Complex) -> Complex:
    """One step from `turn` [radio, round] towards those at which `matrix` [node, antenna, antenna] fits the links."""
    moved = turned(links, turn[radio])
    predicted, factor = moved.compared(matrix)
    left = np.zeros_like(turn)
    np.add.at(left, radio, np.sum(factor * moved.downlink * predicted.conj(), axis=(0, 3)))
    return turn * np.exp(0.5j * np.angle(left))


def found_turns(links: Exchanges, matrix: Complex, radio: Index, guess: Complex) -> Complex:
    """[radio, 1] for links of one round. Of two signs that fit alike, it takes the one nearer to `guess`."""

    def settled(turn: Complex) -> Complex:
        for _ in range(_STEPS):
            turn = refined_turns(links, matrix, radio, turn)
        return turn

    def misfit(turn: Complex) -> float:
        predicted, factor = (moved := turned(links, turn[radio])).compared(matrix)
        return float(power(factor * moved.downlink - predicted).sum())

    moved = turned(links, guess[radio])
    along = (np.arange(len(guess))[:, None] == radio) @ (moved.downlink * moved.compared(matrix)[0].conj())[:, :, 0]
    doubled = np.linalg.eigh(np.einsum("kru,ksu->rs", along, along.conj())).eigenvectors[:, -1:]
    turn = settled(guess * np.exp(0.5j * np.angle(doubled * doubled[np.abs(doubled).argmax()].conj())))
    if not np.any(matrix[:, radio[:, None] != radio]):
        return turn
    # Radios couple most with the next in the list, so all those after one are flipped together too.
    order = np.arange(len(turn))[:, None]
    flips = [order == n for n in range(len(turn))] + [order >= n for n in range(2, len(turn) - 1)]
    for _ in range(len(turn)):
        best = min([turn, *(np.where(flip, -turn, turn) for flip in flips)], key=misfit)
        if best is turn:
            break
        turn = settled(best)
    return turn
