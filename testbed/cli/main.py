"""The `testbed` command. Each command imports its work when it runs, so that `--help` is quick."""

import json
import sys
import unicodedata
from pathlib import Path
from typing import Annotated, NoReturn

import typer

from testbed.cli.bench import bench
from testbed.cli.options import (
    ESTIMATOR_CHOICES,
    CalibrationFile,
    Clusters,
    ControllerKey,
    Estimator,
    Folder,
    Force,
    Jobs,
    Json,
    Key,
    Overrule,
    Precoder,
    Quick,
    Resume,
    Rounds,
    Scheduler,
    Snr,
    StudyFolder,
    finish,
)
from testbed.cli.streams import outlast_readers
from testbed.core.errors import InputError, TestbedError
from testbed.core.startup import collect_seldom
from testbed.views.text import printable
from testbed_drivers.radio import RadioError

app = typer.Typer(
    help="Calibrate a TDD antenna array over the air. Exit status: 0 pass or warn, 1 failed checks, 2 bad input.",
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

app.add_typer(bench, name="bench")


@app.command()
def demo(out: Folder = None, force: Force = False, as_json: Json = False) -> None:
    """Calibrate a simulated array of 16 antennas, and steer beams with it. Needs no file."""
    from testbed.commands import demo as workflow

    finish(workflow.demo(out, force), as_json)


@app.command()
def init(
    lab: Annotated[Path, typer.Argument(help="The lab file to write.")],
    template: Annotated[
        str, typer.Option(help="b210, x310, soapy, hosts, sim, sim-coupled, sim-planar or sim-distributed.")
    ] = "sim",
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Write a commented lab file."""
    from testbed.commands import files

    finish(files.init(lab, template, force), as_json)


@app.command()
def schema(
    out: Annotated[Path, typer.Option(help="The file to write.")] = Path("lab.schema.json"),
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Write the JSON Schema of lab files, for an editor."""
    from testbed.commands import files

    finish(files.schema(out, force), as_json)


@app.command()
def check(
    lab: Annotated[Path, typer.Argument(help="The lab file.")],
    find_gains: Annotated[bool, typer.Option("--find-gains", help="Search for the best gains first.")] = False,
    out: Annotated[Path | None, typer.Option(help="A JSON file for the links, which the planner can read.")] = None,
    bundle: Annotated[
        Path | None, typer.Option(help="A zip file for a fault report: versions, settings, vendor calls and captures.")
    ] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Check the lab file, the install, the radios, their clocks and the links. It transmits."""
    from testbed.commands import check as workflow
    from testbed.config.lab_file import read_lab

    finish(workflow.check(read_lab(lab), find_gains, out, force, bundle), as_json)


@app.command()
def plan(
    lab: Annotated[Path, typer.Argument(help="The lab file.")],
    out: Annotated[Path | None, typer.Option(help="A PNG file for a drawing of the whole round.")] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Draw the schedule, and compare schemes by air time and predicted phase error. Needs no radio."""
    from testbed.commands import plan as workflow
    from testbed.config.lab_file import read_lab

    finish(workflow.plan(read_lab(lab), out, force), as_json)


@app.command()
def run(
    lab: Annotated[Path, typer.Argument(help="The lab file.")],
    rounds: Annotated[int | None, typer.Option(min=0, help="How many rounds; 0 runs until Ctrl-C.")] = None,
    out: Folder = None,
    publish: Annotated[str | None, typer.Option(help="Where to publish, such as tcp://127.0.0.1:5570.")] = None,
    estimator: Estimator = None,
    duration: Annotated[str | None, typer.Option(metavar="TIME", help="How long to run, such as 8h or 90min.")] = None,
    record: Annotated[str | None, typer.Option(metavar="all|results|none", help="What to keep of each round.")] = None,
    max_gb: Annotated[
        str | None, typer.Option(metavar="N", help="The folder's largest size; keeps the newest rounds and faults.")
    ] = None,
    log: Annotated[Path | None, typer.Option(help="A file to append the events to.")] = None,
    assignments: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Replace a lab key; may be repeated.")
    ] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Calibrate an array, publish each calibration, and record."""
    from testbed.commands import run as workflow
    from testbed.config.edits import with_options
    from testbed.config.lab_file import read_lab

    keys = {"duration": duration, "record": record, "max_gb": max_gb}
    lab_file = with_options(read_lab(lab), assignments or (), keys)
    finish(workflow.run(lab_file, rounds, out, publish, force, estimator, log), as_json)


@app.command()
def agent(
    name: Annotated[str, typer.Argument(help="What the lab file's radios give as their agent.")],
    controller: Annotated[str, typer.Option(help="The lab file's network.listen, as seen from this host.")],
    key: Key = None,
    controller_key: ControllerKey = None,
    as_json: Json = False,
) -> None:
    """Serve this host's radios to a controller, one run after another, until Ctrl-C."""
    from testbed.commands import agent as workflow

    workflow.agent(unicodedata.normalize("NFC", name), controller, key, controller_key)
    if as_json:
        print(json.dumps({"status": "pass"}))


@app.command()
def worker(
    controller: Annotated[str, typer.Option(help="The lab file's network.workers, as seen from this host.")],
    estimator: Annotated[
        list[str] | None, typer.Option(help="A module:function that a run may ask for; may be repeated.")
    ] = None,
    key: Key = None,
    controller_key: ControllerKey = None,
    as_json: Json = False,
) -> None:
    """Take a share of a run's rounds, one run after another, until Ctrl-C."""
    from testbed.commands import worker as workflow

    workflow.worker(controller, key, controller_key, estimator or ())
    if as_json:
        print(json.dumps({"status": "pass"}))


@app.command()
def keys(
    name: Annotated[Path, typer.Argument(help="Such as keys/controller, for NAME.key and NAME.key_secret.")],
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Make a host's pair of keys, which anything beyond loopback needs."""
    from testbed.commands import files

    finish(files.keys(name, force), as_json)


@app.command()
def replay(
    recording: Annotated[Path, typer.Argument(help="A folder that run or demo wrote.")],
    estimator: Estimator = None,
    smooth: Annotated[str | None, typer.Option(help="none, auto or vieira. Default: the run's.")] = None,
    average_rounds: Annotated[
        int | None, typer.Option(min=1, max=10**9, help="The length of the running average. Default: the run's.")
    ] = None,
    reference: Annotated[str | None, typer.Option(help="The antenna whose coefficient is 1.")] = None,
    rounds: Rounds = None,
    out: Annotated[Path | None, typer.Option(help="A folder for the last calibration.")] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Run a recording through the pipeline again."""
    from testbed.commands import replay as workflow

    keys = {"smooth": smooth, "average_rounds": average_rounds, "reference": reference}
    finish(workflow.replay(recording, estimator, out, force, rounds, **keys), as_json)


@app.command("import")
def import_(
    kind: Annotated[str, typer.Argument(metavar="FORMAT", help="shout or sounder.")],
    path: Annotated[Path, typer.Argument(help="The recording: a folder, a zip or an HDF5 file.")],
    out: Annotated[Path, typer.Option(help="The soundings file to write.")],
    waveform: Annotated[Path | None, typer.Option(help="For shout: the raw complex64 file that was sent.")] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Turn another testbed's raw IQ into a soundings file."""
    from testbed.commands import files

    finish(files.import_recording(kind, path, waveform, out, force), as_json)


@app.command()
def estimate(
    soundings: Annotated[Path, typer.Argument(help="An .npz, .mat, .csv or Touchstone file, or a recording.")],
    out: Annotated[Path, typer.Option(help="The calibration file to write.")],
    estimator: Estimator = None,
    smooth: Annotated[str, typer.Option(help="none, auto or vieira: how to pool the subcarriers.")] = "none",
    reference: Annotated[str | None, typer.Option(help="The antenna whose coefficient is 1.")] = None,
    rounds: Rounds = None,
    axes: Annotated[str | None, typer.Option(help="The order of the axes of h, such as subcarrier,rx,tx.")] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Make one calibration from all the rounds of a soundings file or a recording."""
    from testbed.commands import files

    finish(files.estimate(soundings, estimator, smooth, reference, out, force, rounds, axes), as_json)


@app.command()
def apply(
    calibration: CalibrationFile,
    uplink: Annotated[Path, typer.Argument(help="An .npz or .mat with uplink and frequency_hz.")],
    out: Annotated[Path, typer.Option(help="The .npz file to write.")],
    precoder: Precoder = "zf",
    snr_db: Snr = 20.0,
    cluster: Clusters = None,
    max_age_s: Annotated[float, typer.Option(min=0, help="An older calibration is refused.")] = 600.0,
    force: Overrule = False,
    as_json: Json = False,
) -> None:
    """Turn uplink channels into downlink channels and precoders."""
    from testbed.commands import apply as workflow

    steering = workflow.Steering(precoder, snr_db, cluster or ())
    finish(workflow.apply(calibration, uplink, steering, max_age_s, out, force), as_json)


@app.command()
def verify(
    lab: Annotated[Path, typer.Argument(help="The lab file, with users.")],
    calibration: Annotated[
        Path | None, typer.Argument(help="A calibration file. With none, it calibrates live.")
    ] = None,
    precoder: Precoder = "zf",
    snr_db: Snr = 20.0,
    cluster: Clusters = None,
    trials: Annotated[int, typer.Option(min=1, max=1000, help="Each sounds the users, and then sends to them.")] = 4,
    out: Annotated[Path | None, typer.Option(help="An .npz for the result. Default: beside a calibration.npz.")] = None,
    force: Overrule = False,
    as_json: Json = False,
) -> None:
    """Steer beams at the lab's users, and measure what they receive. It transmits."""
    from testbed.commands import verify as workflow
    from testbed.commands.apply import Steering
    from testbed.config.lab_file import read_lab

    steering = Steering(precoder, snr_db, cluster or ())
    finish(workflow.verify(read_lab(lab), calibration, steering, trials, out, force), as_json)


@app.command()
def export(
    source: Annotated[Path, typer.Argument(help="A calibration file, or a recording.")],
    kind: Annotated[str | None, typer.Option("--format", help="For a calibration: mat or csv.")] = None,
    convention: Annotated[
        str, typer.Option(help="t/r, which multiplies the uplink, or r/t, which divides it.")
    ] = "t/r",
    out: Annotated[Path | None, typer.Option(help="The file to write. Default: beside the calibration.")] = None,
    soundings: Annotated[Path | None, typer.Option(help="An .npz file for a recording's measured links.")] = None,
    history: Annotated[Path | None, typer.Option(help="A .csv, .nc or .mat file for a recording's history.")] = None,
    sigmf: Annotated[bool, typer.Option("--sigmf", help="Write a recording's SigMF metadata again.")] = False,
    rounds: Rounds = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Write a calibration for MATLAB or a spreadsheet, or a recording's soundings and history."""
    if soundings or history or sigmf:
        if kind or out or convention.lower() != "t/r":
            raise InputError("--format, --convention and --out are for a calibration. Export that in a second command.")
        from testbed.commands.export_recording import export_recording

        finish(export_recording(source, soundings, history, sigmf, rounds, force), as_json)
    if kind is None or rounds is not None:
        raise InputError(
            "Say what to write: --format mat or csv for a calibration; or for a recording, --soundings S.npz, "
            "--history H.csv or --sigmf, with --rounds if you like."
        )
    from testbed.commands import apply as workflow

    finish(workflow.export(source, kind, convention, out, force), as_json)


@app.command()
def compare(
    first: Annotated[Path, typer.Argument(metavar="A", help="A calibration file, or a run's folder.")],
    second: Annotated[Path, typer.Argument(metavar="B", help="Another.")],
    as_json: Json = False,
) -> None:
    """Compare two calibrations or runs, antenna by antenna, against their error bars."""
    from testbed.commands.compare import compare_files

    finish(compare_files(first, second), as_json)


@app.command()
def report(
    folder: Annotated[Path, typer.Argument(help="A folder that run, demo or replay wrote, or a calibration file.")],
    estimator: Annotated[
        list[str] | None, typer.Option(help=f"To compare with the run's; may be repeated. {ESTIMATOR_CHOICES}")
    ] = None,
    out: Annotated[Path | None, typer.Option(help="The page to write. Default: report.html in the folder.")] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Write one HTML page with the verdict, the findings and the pictures."""
    from testbed.commands import report as workflow

    finish(workflow.report(folder, estimator or (), out, force), as_json)


@app.command()
def watch(
    folder: Annotated[Path | None, typer.Argument(help="The --out of the run to follow. Default: any run.")] = None,
    port: Annotated[int, typer.Option(min=0, max=65535, help="On 127.0.0.1; 0 takes any that is free.")] = 5006,
    as_json: Json = False,
) -> None:
    """Serve a live page of this host's runs, one after another, until Ctrl-C."""
    from testbed.commands import watch as workflow

    def announce(url: str) -> None:
        print(json.dumps({"status": "pass", "url": url}) if as_json else f"Open {url}; Ctrl-C ends it.", flush=True)

    workflow.watch(folder, port, announce)


@app.command()
def sweep(
    sources: Annotated[
        list[Path], typer.Argument(help="A simulated lab's file; or recordings, or folders that hold them.")
    ],
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUES",
            help="Like estimator=ml,tls,module:function or simulation.snr_db=0..30:10; may be repeated.",
        ),
    ] = None,
    trials: Annotated[int | None, typer.Option(min=1, help="Seeded trials for each combination. Default: 10.")] = None,
    rounds: Annotated[int | None, typer.Option(min=1, help="In each trial. Default: the lab file's.")] = None,
    out: StudyFolder = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    resume: Resume = False,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Vary a simulated lab over seeded trials, or replay many recordings, into a table and a plot."""
    from testbed.commands import sweep as workflow
    from testbed.experiments.engine import Engine

    finish(workflow.sweep(sources, vary or [], trials, rounds, Engine(jobs, scheduler), out, resume, force), as_json)


@app.command()
def reproduce(
    name: Annotated[str | None, typer.Argument(help="An experiment, a paper's first author, or all.")] = None,
    only_list: Annotated[bool, typer.Option("--list", help="Name the experiments, and run none.")] = False,
    quick: Quick = False,
    out: StudyFolder = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    resume: Resume = False,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Rerun a paper's experiment, and set each of its claims beside our result."""
    from testbed.commands import reproduce as workflow
    from testbed.experiments.engine import Engine

    if only_list or name is None:
        finish(workflow.listed(name), as_json)
    finish(workflow.reproduce(name, quick, Engine(jobs, scheduler), out, resume, force), as_json)


def _refuse(message: str, exit_status: int) -> NoReturn:
    print(f"error: {printable(message)}", file=sys.stderr)
    if "--json" in sys.argv[1:]:
        print(json.dumps({"status": "fail", "error": message}))
    sys.exit(exit_status)


def main() -> None:
    collect_seldom()
    outlast_readers()
    try:
        sys.exit(app(sys.argv[1:] or ["--help"], prog_name="testbed", standalone_mode=False))
    except typer.TyperException as error:
        _refuse(f"{error.format_message()} See `testbed --help`.", 2)
    except (TestbedError, RadioError) as error:
        _refuse(str(error), 2 if isinstance(error, InputError) else 1)
    except MemoryError:
        _refuse("There is not enough memory for this. Give fewer rounds, subcarriers or antennas.", 1)
    except OSError as error:
        _refuse(f"{error.filename or 'A file'}: {error.strerror or error}. Check the path and its permissions.", 2)
