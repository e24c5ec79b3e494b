"""`verify` on a live array: the beam trial, sent as a user's burst, with no phase measured for it."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from testbed.beams.trial import TRIES_PER_TRIAL, BeamTrial, TrialResult, judged, no_whole_trial
from testbed.core.arrays import Complex
from testbed.core.finding import Finding
from testbed.core.round_fault import RoundFault
from testbed.core.validity import refuse_failure
from testbed.core.verification import Verification
from testbed.plan.planner import plan_with_users
from testbed.runtime.array_session import ArraySession
from testbed.runtime.probe import as_round
from testbed.runtime.slot_queue import result_or_cancel


def verify_live(session: ArraySession, steer: Callable[[Complex], Complex], precoder: str, count: int) -> Verification:
    session.need_users()
    session.settle()
    first = session.calibration()
    with session.lab_file.locating():
        run_config = session.controller.run_config(plan_with_users(session.lab_file.lab, together=bool(first.user)))
    schedule, remedy = run_config.schedule, None
    trials, faults, findings = list[TrialResult](), Counter[RoundFault](), dict[str, Finding]()
    for seed in range(TRIES_PER_TRIAL * count):
        round_ = as_round(0, session.transceiver.pilots(run_config), run_config)
        faults.update(round_.faults)
        if round_.faults:
            continue
        users_turn = schedule.turns[-1].burst
        uplink_s = (round_.start_sample + users_turn.start + users_turn.count / 2) / schedule.numerology.sample_rate_hz
        newest = session.calibration_for(uplink_s)
        refuse_failure(newest.findings, None)
        trial = BeamTrial(run_config, round_, first, steer, seed, live=newest.at(uplink_s))
        waveforms = np.pad(np.asarray(trial.payload.waveforms), ((0, 0), (trial.payload.start_sample,) * 2))
        burst = result_or_cancel(session.transceiver.send(session.prepare(waveforms, None, uplink_s, True), None))
        if spoiling := [one for one in burst.findings if one.severity == "fail" and one.code != "inaccurate"]:
            faults.update(RoundFault(one.code) for one in spoiling)
            remedy = spoiling[0].message
            continue
        # The trial measures the beams, so it has no use for the estimate of their error.
        findings |= {one.code: one for one in newest.findings}
        trials.append(trial.measure(burst.heard))
        if len(trials) == count:
            break
    if not trials:
        raise no_whole_trial(faults, remedy)
    return judged(trials, run_config, precoder, list(findings.values()))
