"""The options that several commands take, and how each command ends."""

import json
from pathlib import Path
from typing import Annotated, Any, NoReturn, Protocol

import typer

from testbed.core.estimator_registry import known_names

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object on standard output.")]
Force = Annotated[bool, typer.Option("--force", help="Overwrite an existing output.")]
Folder = Annotated[Path | None, typer.Option(help="Where to record. Default: a new folder in calib_sessions.")]
ESTIMATOR_CHOICES = f"{', '.join(known_names())}; or your own, as module:function."
Estimator = Annotated[str | None, typer.Option(help=ESTIMATOR_CHOICES)]
CalibrationFile = Annotated[Path, typer.Argument(help="A calibration file.")]
Precoder = Annotated[str, typer.Option(help="mrt, zf, rzf or mmse, local-rzf or clustered-rzf.")]
Snr = Annotated[
    float, typer.Option(min=-200, max=200, help="For RZF: a user's SNR from one antenna at the total power.")
]
Clusters = Annotated[
    list[str] | None,
    typer.Option(help="For clustered-rzf: a count, or once for each cluster, its radios like ru1,ru2."),
]
Overrule = Annotated[
    bool, typer.Option("--force", help="Overwrite an existing output, and use a calibration that would be refused.")
]
Rounds = Annotated[
    str | None,
    typer.Option(metavar="FIRST..LAST", help="Only these rounds of the recording; either end may be left out."),
]
Key = Annotated[Path | None, typer.Option(help="This host's .key_secret file.")]
ControllerKey = Annotated[Path | None, typer.Option(help="The controller's .key file.")]
Quick = Annotated[bool, typer.Option("--quick", help="A small run, to see that it works.")]
StudyFolder = Annotated[Path | None, typer.Option(help="For the results. Default: a new folder in calib_sessions.")]
Jobs = Annotated[int | None, typer.Option(min=1, help="How many processes. Default: one for each core.")]
Scheduler = Annotated[str | None, typer.Option(help="A Dask scheduler, such as tcp://127.0.0.1:8786.")]
Resume = Annotated[bool, typer.Option("--resume", help="Keep the trials that --out holds, and run the rest.")]


class Outcome(Protocol):
    @property
    def status(self) -> str: ...
    def as_json(self) -> dict[str, Any]: ...
    def show(self) -> None: ...


def finish(outcome: Outcome, as_json: bool) -> NoReturn:
    if as_json:
        print(json.dumps(outcome.as_json(), allow_nan=False))
    else:
        outcome.show()
    raise typer.Exit(int(outcome.status == "fail"))
