"""`testbed verify`."""

from collections import Counter
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from testbed.beams.trial import TRIES_PER_TRIAL, BeamTrial, TrialResult, judged, no_whole_trial
from testbed.commands.apply import Steering, admitted
from testbed.commands.files import check_output
from testbed.config.lab_file import LabFile
from testbed.core.calibration import Calibration, checked_for_use, load_calibration
from testbed.core.errors import InputError, LabError
from testbed.core.finding import Status, verdict
from testbed.core.round_fault import RoundFault
from testbed.core.verification import Verification
from testbed.core.words import counted
from testbed.io import output
from testbed.plan.planner import plan_with_users
from testbed.runtime.array_session import ArraySession
from testbed.runtime.live_trial import verify_live
from testbed.runtime.network import gateway_of
from testbed.runtime.probe import probing
from testbed.views import beams_table, terminal
from testbed.views.progress import tell

_COMPARED = ("carrier_hz", "sample_rate_hz", "tx_gain_db", "rx_gain_db")


@dataclass(frozen=True)
class Verified:
    verification: Verification
    output: Path | None

    @property
    def status(self) -> Status:
        return verdict(self.verification.figures.findings)

    def as_json(self) -> dict[str, Any]:
        return self.verification.as_json() | {"output": self.output and str(self.output)}

    def show(self) -> None:
        beams_table.show(self.verification.figures)
        terminal.show_files({"Beams": self.output})


def verify(
    lab_file: LabFile, path: Path | None, steering: Steering, trials: int, out: Path | None, force: bool
) -> Verified:
    """With no calibration's `path`, the array is calibrated live."""
    if out is not None:
        check_output(out, force, *filter(None, (path, lab_file.document.path)))
    with lab_file.locating():
        if not lab_file.lab.users:
            raise LabError(("users",), "Beams need someone to receive them. List radios under users, as under radios.")
    if path is None:
        verification = _live(lab_file, steering, trials)
    else:
        verification = _over_the_air(lab_file, load_calibration(path), steering, trials, force)
    if (out := out or (path and output.next_verification(path))) is not None:
        verification.save(out)
    return Verified(verification, out)


def _live(lab_file: LabFile, steering: Steering, count: int) -> Verification:
    lab = lab_file.lab
    steer = steering.precoder_for(lab.antenna_names, tuple(lab.radios[radio].name for radio in lab.antenna_radio))
    with closing(ArraySession(lab_file, None, tell)) as session:
        tell(f"Steering {steering.precoder} beams at {counted(len(session.user), 'user')} from the live array")
        return verify_live(session, steer, steering.precoder, count)


def _over_the_air(
    lab_file: LabFile, calibration: Calibration, steering: Steering, count: int, force: bool
) -> Verification:
    lab = lab_file.lab
    with lab_file.locating():
        schedule = plan_with_users(lab, together=bool(calibration.user))
    # Soundings that name no antennas give them numbers.
    if calibration.antenna not in (lab.antenna_names, tuple(map(str, range(len(lab.antenna_names))))):
        raise InputError(
            f"The calibration has {len(calibration.antenna)} antennas from {calibration.antenna[0]!r} on, which are "
            f"not the lab file's {len(lab.antenna_names)} in their order. Give the lab file that it was made with."
        )
    steer = steering.precoder_for(lab.antenna_names, tuple(lab.radios[radio].name for radio in lab.antenna_radio))
    admitted(calibration, force)

    trials, faults = list[TrialResult](), Counter[RoundFault]()
    with probing(lab.with_users(), schedule, gateway_of(lab_file), tell) as probe:
        run_config = probe.agent_manager.run_config(schedule)
        settings = {key: [getattr(run_config.settings[radio], key) for radio in lab.antenna_radio] for key in _COMPARED}
        findings = admitted(checked_for_use(calibration, None, settings), force)
        users = counted(len(run_config.antenna) - len(lab.antenna_radio), "user")
        tell(f"Steering {steering.precoder} beams at {users}")
        for seed in range(TRIES_PER_TRIAL * count):
            _, (round_,) = probe.play(schedule, 1)
            if not round_.faults:
                trial = BeamTrial(run_config, round_, calibration, steer, seed)
                _, (round_,) = probe.play(schedule.listening(trial.captures), 1, trial.payload)
            faults.update(round_.faults)
            if not round_.faults:
                trials.append(trial.measure(np.vstack([one[:] for one in round_.captures[len(lab.radios) :]])))
            if len(trials) == count:
                break
    if not trials:
        raise no_whole_trial(faults)
    return judged(trials, run_config, steering.precoder, findings)
