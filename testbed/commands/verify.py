"""`testbed verify`."""

from collections import Counter
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import msgspec

from testbed.beams.trial import BeamTrial, TrialResult, judged
from testbed.commands.apply import Steering, admitted
from testbed.commands.files import check_output
from testbed.commands.network import gateway_of
from testbed.config.lab_file import LabFile
from testbed.core.calibration import Calibration, checked_for_use, load_calibration
from testbed.core.errors import InputError, LabError, TestbedError
from testbed.core.finding import Status, verdict
from testbed.core.round_fault import RoundFault, with_counts
from testbed.core.verification import Verification
from testbed.core.words import counted
from testbed.io import output
from testbed.plan.planner import plan_with_users
from testbed.runtime.probe import probing
from testbed.views import beams_table, terminal
from testbed.views.progress import tell

_TRIES_PER_TRIAL = 3
_COMPARED = ("carrier_hz", "sample_rate_hz", "tx_gain_db", "rx_gain_db")


@dataclass(frozen=True)
class Verified:
    verification: Verification
    output: Path | None

    @property
    def status(self) -> Status:
        return verdict(self.verification.figures.findings)

    def as_json(self) -> dict[str, Any]:
        figures = msgspec.to_builtins(self.verification.figures)
        del figures["format_version"]
        return {"status": self.status, **figures.pop("cases"), **figures, "output": self.output and str(self.output)}

    def show(self) -> None:
        beams_table.show(self.verification.figures)
        terminal.show_files({"Beams": self.output})


def verify(lab_file: LabFile, path: Path, steering: Steering, trials: int, out: Path | None, force: bool) -> Verified:
    if out is not None:
        check_output(out, force, path, lab_file.document.path)
    verification = _over_the_air(lab_file, load_calibration(path), steering, trials, force)
    if (out := out or output.next_verification(path)) is not None:
        verification.save(out)
    return Verified(verification, out)


def _over_the_air(
    lab_file: LabFile, calibration: Calibration, steering: Steering, count: int, force: bool
) -> Verification:
    lab = lab_file.lab
    with lab_file.locating():
        if not lab.users:
            raise LabError(("users",), "Beams need someone to receive them. List radios under users, as under radios.")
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
        for seed in range(_TRIES_PER_TRIAL * count):
            _, (round_,) = probe.play(schedule, 1)
            if not round_.faults:
                trial = probe.think(partial(BeamTrial, run_config, round_, calibration, steer, seed))
                _, (round_,) = probe.play(schedule.listening(trial.captures), 1, trial.payload)
            faults.update(round_.faults)
            if not round_.faults:
                trials.append(probe.think(partial(trial.measure, round_)))
            if len(trials) == count:
                break
    if not trials:
        raise TestbedError(
            f"No trial was whole: {with_counts(faults)}. Raise lead_s if late; lower the rate if samples were lost."
        )
    return judged(trials, run_config, steering.precoder, findings)
