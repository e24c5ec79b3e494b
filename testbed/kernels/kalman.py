"""The inner loops of `tracking.phase_filter`, in double precision: a bank of Kalman filters for each radio's phase.

Each filter has one model from `core.phase_model`, with the state (level, rate, x, v). The level takes a random walk. x,
with its scaled derivative v, is a second-order Gauss-Markov process, which the names here call the spring.
"""

from typing import Any

import numpy as np

from testbed.kernels.backend.compiler import kernel, part

# The rows of a radio's `bank` [row, model]. COVARIANCE is the upper triangle, row by row. SPRING_VAR and WALK_VAR (per
# second) are still to be multiplied by SCALE. COST is minus twice the log-likelihood.
PACE, DAMPING, WALK_SHARE, INTEGRATED, SPRING_VAR, WALK_VAR, SCALE, COST, STATE, COVARIANCE, ROWS = *range(9), 12, 22
# The columns of a radio's `status`. SINCE and SHORTEST are `since_s` and `shortest_interval_s` of a `PhaseModel`.
# STEP is the newest change of PHASE, or NaN if that was a jump, may have lost a cycle, or was not measured.
PHASE, MEASURED_VAR, ROUNDS, BEST, JUMPS, KNOWS_RATE, SUDDEN, INNOVATION, SINCE, SHORTEST, STEP, COLUMNS = range(12)

MEMORY_ROUNDS = 1000
# The variance given to a placeholder for a missing measurement. The models do not adapt to it.
UNMEASURED_VAR = 100.0
# The priors: the RMS phase step in one period, and the RMS rate in units of pi radians per period.
FIRST_STEP_RAD, _FIRST_RATE = 0.1, 0.5
# The best of many models overfits a few rounds, so its variances are multiplied by 1 + this / (rounds + 1).
OVERFIT_ROUNDS = 12.0
_JUMP_DEVIATIONS, _LEAST_JUMP_RAD, _ROUNDS_TO_JUDGE = 6.0, np.radians(5), 6
# A variance that was learned from few rounds may be far too small, so the innovations have long tails, as Student's t
# has. A jump therefore needs 1 + (this / rounds)^2 times as many deviations.
_LONG_TAIL_ROUNDS = 10.0
# In the first rounds, half as many deviations are enough for a jump of this size, if it is six times the RMS
# innovation of at least this many other radios.
_LEAST_LONE_JUMP_RAD, _FEWEST_OTHERS = np.radians(30), 4
# A cycle may be lost if the log-likelihood ratio against the next nearest cycle is under this, or the prediction misses
# by over two thirds of pi. For an innovation e of variance v, that ratio is 2 pi (pi - |e|) / v.
_LEAST_LOG_ODDS, _MISSED_RAD = 11.0, 2 * np.pi / 3
# A jump may lie in the transmitter or the receiver alone, and halving one of 10 degrees is then wrong by 5.
_AMBIGUOUS_JUMP_RAD = np.radians(10)
# An interval under this share of the shortest so far can tell the rate from its aliases.
_SHORTER = 0.6
# An interval of over this many times the shortest is a pause in the rounds.
_PAUSE = 8.0


@kernel
def radio_steps(before: Any, after: Any, radio: Any, anchor: int, rotated: Any, step_rad: Any) -> float:
    """Measure each radio's phase change against the `anchor` radio, between two calibrations [antenna, subcarrier].

    Fills `step_rad` [radio], with NaN for the anchor and where unknown, and returns the largest magnitude. An antenna
    with any NaN is ignored. `rotated` [radio] is scratch, and must start as zeros.
    """
    for antenna in range(len(radio)):
        change = 0j
        for n in range(before.shape[1]):
            change += after[antenna, n] * before[antenna, n].conjugate()
        rotated[radio[antenna]] += 0 if np.isnan(change) else change
    largest = 0.0
    for n in range(len(rotated)):
        change = rotated[n] * rotated[anchor].conjugate()
        step_rad[n] = np.nan if change == 0 or n == anchor else np.arctan2(change.imag, change.real)
        largest = abs(step_rad[n]) if abs(step_rad[n]) > largest else largest
    return largest


@part
def _start(bank: Any, status: Any, interval_s: float) -> None:
    """Discard what has been learned, and initialise every filter at the measured phase.

    The rate may be any that rounds `interval_s` apart can tell.
    """
    status[ROUNDS] = status[JUMPS] = status[SHORTEST] = 0
    for m in range(bank.shape[1]):
        bank[SCALE, m], bank[COST, m] = FIRST_STEP_RAD**2, 0
        for row in range(STATE, ROWS):
            bank[row, m] = 0
        spring_var = bank[SPRING_VAR, m] * bank[SCALE, m]
        seen_var = spring_var * (1 - bank[INTEGRATED, m])
        bank[STATE, m], bank[COVARIANCE, m] = status[PHASE], seen_var + status[MEASURED_VAR]
        bank[COVARIANCE + 2, m], bank[COVARIANCE + 7, m], bank[COVARIANCE + 9, m] = -seen_var, spring_var, spring_var
        bank[COVARIANCE + 4, m] = (_FIRST_RATE * np.pi / interval_s) ** 2
    status[KNOWS_RATE] = 0


@part
def _predict(bank: Any, spring: Any, t: float) -> None:
    """The Kalman prediction over `t` seconds, for every model: state = F state, P = F P F' + Q."""
    s, p = STATE, COVARIANCE
    for m in range(bank.shape[1]):
        a, b, d, size = spring[0, m], spring[1, m], spring[2, m], bank[SPRING_VAR, m] * bank[SCALE, m]
        of_x, of_v, x, v = spring[3, m], spring[4, m], bank[s + 2, m], bank[s + 3, m]
        bank[s, m] += t * bank[s + 1, m] + of_x * x + of_v * v
        bank[s + 2, m], bank[s + 3, m] = a * x + b * v, d * v - b * x
        rx, rv, xx, xv, vv = bank[p + 5, m], bank[p + 6, m], bank[p + 7, m], bank[p + 8, m], bank[p + 9, m]
        # The new level's covariance with the old level, rate, x and v.
        ll = bank[p, m] + t * bank[p + 1, m] + of_x * bank[p + 2, m] + of_v * bank[p + 3, m]
        lr = bank[p + 1, m] + t * bank[p + 4, m] + of_x * rx + of_v * rv
        lx, lv = bank[p + 2, m] + t * rx + of_x * xx + of_v * xv, bank[p + 3, m] + t * rv + of_x * xv + of_v * vv
        bank[p, m] = ll + t * lr + of_x * lx + of_v * lv + size * spring[5, m] + t * bank[WALK_VAR, m] * bank[SCALE, m]
        bank[p + 1, m], xx, vv = lr, xx - size, vv - size
        bank[p + 2, m], bank[p + 3, m] = a * lx + b * lv + size * spring[6, m], d * lv - b * lx + size * spring[7, m]
        bank[p + 5, m], bank[p + 6, m] = a * rx + b * rv, d * rv - b * rx
        bank[p + 7, m] = a * a * xx + 2 * a * b * xv + b * b * vv + size
        bank[p + 8, m] = b * d * vv - a * b * xx + (a * d - b * b) * xv
        bank[p + 9, m] = d * d * vv - 2 * b * d * xv + b * b * xx + size


@part
def _correct(bank: Any, phase_rad: float, measured_var: float, learning: float) -> None:
    """The Kalman update with a measured phase, for every model.

        variance = H P H' + measured_var,    H = (1, 0, 1, 0), or (1, 0, 0, 0) if x is integrated
        state += P H' innovation / variance,    P -= P H' H P / variance

    If `learning` is not 0, it also updates each model's cost, and moves its scale towards innovation^2 = variance.
    """
    s, p = STATE, COVARIANCE
    for m in range(bank.shape[1]):
        direct = 1 - bank[INTEGRATED, m]
        level, rate = bank[p, m] + direct * bank[p + 2, m], bank[p + 1, m] + direct * bank[p + 5, m]
        x, v = bank[p + 2, m] + direct * bank[p + 7, m], bank[p + 3, m] + direct * bank[p + 8, m]
        variance = max(level + direct * x, 0.0) + measured_var
        innovation = phase_rad - bank[s, m] - direct * bank[s + 2, m]
        over, seen, at = 1 / variance, (level, rate, x, v), p
        for n in range(4):
            bank[s + n, m] += seen[n] * innovation * over
            for k in range(n, 4):
                bank[at, m] -= seen[n] * seen[k] * over
                at += 1
        if learning:
            squared = innovation * innovation * over
            bank[COST, m] = (1 - 1 / MEMORY_ROUNDS) * bank[COST, m] + np.log(variance) + squared
            # The more of the innovation is measurement noise, the less a change of scale affects it.
            gain = 1 - measured_var * over
            change = learning * (min(squared, 30.0) - 1) / max(gain * (1 + gain) / 2, 0.05)
            bank[SCALE, m] = max(bank[SCALE, m] * (1 + max(change, -0.5)), 1e-16)


@part
def _innovation(bank: Any, status: Any, step_rad: float) -> tuple[float, float, float]:
    """The best model's predicted phase, the measured phase minus that, wrapped, and its standard deviation."""
    m = int(status[BEST])
    direct = 1 - bank[INTEGRATED, m]
    expected_rad = bank[STATE, m] + direct * bank[STATE + 2, m]
    variance = max(bank[COVARIANCE, m] + direct * (2 * bank[COVARIANCE + 2, m] + bank[COVARIANCE + 7, m]), 0.0)
    innovation = (status[PHASE] + step_rad - expected_rad + np.pi) % (2 * np.pi) - np.pi
    deviation = np.sqrt(variance * (1 + OVERFIT_ROUNDS / (status[ROUNDS] + 1)) + status[MEASURED_VAR])
    return expected_rad, innovation, deviation


@kernel
def follow(
    banks: Any, statuses: Any, springs: Any, times_s: tuple[float, ...], step_rad: Any, measured_var: Any, best: Any
) -> None:
    """Advance each radio's filters by one round, detect phase jumps, and select its best model.

    A radio whose `ROUNDS` is negative is initialised.

    Args:
        springs: [radio, 8, model], the transition terms from `spring_step`.
        times_s: The period, the time since the last round, and the time of this one.
        step_rad: [radio], the phase change since the last round, modulo 2 pi. NaN for a radio that is not tracked.
        best: [radio, row], filled with the best model. Its level is relative to the measured phase, and its variances
            are scaled and inflated for overfitting.
    """
    period_s, elapsed_s, time_s = times_s
    # The summed squares of all the radios' innovations, and their number.
    squares, count = 0.0, 0
    for radio in range(len(banks)):
        if statuses[radio, ROUNDS] >= 0 and not np.isnan(step_rad[radio]):
            _predict(banks[radio], springs[radio], elapsed_s)
            squares, count = squares + _innovation(banks[radio], statuses[radio], step_rad[radio])[1] ** 2, count + 1
    for radio in range(len(banks)):
        bank, status, noise = banks[radio], statuses[radio], measured_var[radio] + 1e-14
        status[SUDDEN], status[INNOVATION], status[MEASURED_VAR], status[STEP] = 0, 0, noise, np.nan
        if np.isnan(step_rad[radio]):
            status[ROUNDS] = -1
            continue
        if status[ROUNDS] >= 0:
            expected_rad, innovation, deviation = _innovation(bank, status, step_rad[radio])
            others_var = (squares - innovation**2) / (count - 1) if count > _FEWEST_OTHERS else np.inf
            if elapsed_s < _SHORTER * status[SHORTEST]:
                # The nearest alias of the rate would miss by twice this. If it cannot be ruled out, start again.
                between_rad = np.pi * elapsed_s / status[SHORTEST]
                if max(abs(innovation), 4 * deviation) > between_rad:
                    _start(bank, status, elapsed_s)
                    _predict(bank, springs[radio], elapsed_s)
                    expected_rad, innovation, deviation = _innovation(bank, status, step_rad[radio])
                    status[SINCE] = time_s - elapsed_s
            status[SHORTEST], status[INNOVATION] = min(status[SHORTEST] or elapsed_s, elapsed_s), innovation
            least_rad = _JUMP_DEVIATIONS * deviation
            may_have_jumped = status[ROUNDS] >= _ROUNDS_TO_JUDGE and abs(innovation) > max(least_rad, _LEAST_JUMP_RAD)
            jumped = may_have_jumped and abs(innovation) > least_rad * (1 + (_LONG_TAIL_ROUNDS / status[ROUNDS]) ** 2)
            # A young model cannot tell a jump by itself, and would learn it as a rate. The other radios can.
            lone_rad = max(_LEAST_LONE_JUMP_RAD, least_rad / 2, _JUMP_DEVIATIONS * np.sqrt(max(others_var, 0.0)))
            if 2 <= status[ROUNDS] < 2 * _LONG_TAIL_ROUNDS and abs(innovation) > lone_rad:
                may_have_jumped = jumped = True
            step = expected_rad + innovation - status[PHASE]
            status[PHASE], status[JUMPS] = expected_rad + innovation, status[JUMPS] + 1 if jumped else 0
            most_rad = _AMBIGUOUS_JUMP_RAD if may_have_jumped else _MISSED_RAD
            is_unsure = 2 * np.pi * (np.pi - abs(innovation)) < _LEAST_LOG_ODDS * deviation**2
            if status[KNOWS_RATE] and (is_unsure or abs(innovation) > most_rad):
                status[SINCE] = time_s
                # The jump may be the start of a frequency offset that rounds a period apart cannot see.
                status[SHORTEST] = period_s if may_have_jumped else status[SHORTEST]
            # A phase that may have gone round any number of times in a pause says nothing of the rate, and is no jump.
            paused = elapsed_s > _PAUSE * status[SHORTEST] and _LEAST_LOG_ODDS * deviation**2 > 2 * np.pi**2
            if jumped or paused:
                status[SUDDEN], status[INNOVATION] = innovation * jumped, innovation * jumped
                for other in range(bank.shape[1]):
                    bank[COVARIANCE, other] += 100 * max(deviation**2, 1)
            adapts = status[KNOWS_RATE] and not (jumped or paused) and noise < UNMEASURED_VAR
            status[STEP] = step if adapts and status[SINCE] < time_s else np.nan
            learning = max(2 / (status[ROUNDS] + 5), 2 / MEMORY_ROUNDS) if adapts else 0.0
            _correct(bank, status[PHASE], noise, learning)
            status[ROUNDS], status[KNOWS_RATE] = status[ROUNDS] + 1, 1
        else:
            status[SINCE] = time_s
        # Two consecutive jumps mean a new frequency or new drift statistics, so the learned model is discarded.
        if status[ROUNDS] < 0 or status[JUMPS] > 1:
            _start(bank, status, period_s)
        m = 0
        for other in range(bank.shape[1]):
            m = other if bank[COST, other] < bank[COST, m] else m
        status[BEST], inflation = m, 1 + OVERFIT_ROUNDS / (status[ROUNDS] + 1)
        for row in range(ROWS):
            best[radio, row] = bank[row, m] * (inflation if row >= COVARIANCE else 1)
        best[radio, STATE] -= status[PHASE]
        best[radio, SPRING_VAR] *= bank[SCALE, m] * inflation
        best[radio, WALK_VAR] *= bank[SCALE, m] * inflation
