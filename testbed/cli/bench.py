"""The `testbed bench` commands."""

from typing import Annotated

import typer

from testbed.cli.options import Json, Quick, finish

bench = typer.Typer(help="Measure speed, beside a plain peer and with accuracy.", rich_markup_mode=None)


@bench.command("solver")
def bench_solver(
    quick: Quick = False,
    as_json: Json = False,
) -> None:
    """testbed.estimate from cold, against TLS by numpy's batched eigh."""
    from testbed.commands import bench as workflow

    finish(workflow.solver(quick), as_json)


@bench.command("pipeline")
def bench_pipeline(
    antennas: Annotated[int, typer.Option(min=2, max=128, help="In two groups, at 100 MHz.")] = 16,
    period_ms: Annotated[float, typer.Option(min=0.1, max=1000, help="From one round to the next.")] = 2.5,
    rounds: Annotated[int, typer.Option(min=1, max=10**7)] = 2000,
    smooth: Annotated[str, typer.Option(help="none, auto or vieira.")] = "none",
    as_json: Json = False,
) -> None:
    """From a round's last capture sent to its calibration received, through a worker on the real bus."""
    from testbed.commands import bench as workflow

    finish(workflow.pipeline(antennas, period_ms, rounds, smooth), as_json)


@bench.command("loop")
def bench_loop(
    antennas: Annotated[int, typer.Option(min=2, max=64, help="In two groups, at 100 MHz.")] = 16,
    period_ms: Annotated[float, typer.Option(min=2, max=50, help="A whole number of 0.5 ms slots.")] = 5,
    rounds: Annotated[int, typer.Option(min=1, max=10**4, help="Each is recorded to a temporary folder.")] = 1000,
    smooth: Annotated[str, typer.Option(help="none, auto or vieira.")] = "none",
    dead_antenna: Annotated[bool, typer.Option("--dead-antenna", help="The last antenna sends nothing.")] = False,
    as_json: Json = False,
) -> None:
    """From a round's last sample at the agent to a user's corrected samples at the driver, hop by hop."""
    from testbed.commands import bench as workflow

    finish(workflow.loop(antennas, period_ms, rounds, smooth, dead_antenna), as_json)


@bench.command("scale")
def bench_scale(
    most_antennas: Annotated[int, typer.Option(min=64, max=1024, help="It tries 64, 256 and 1,024 up to this.")] = 1024,
    as_json: Json = False,
) -> None:
    """A round's time and memory on planar arrays with neighbour links."""
    from testbed.commands import bench as workflow

    finish(workflow.scale(most_antennas), as_json)


@bench.command("tracking")
def bench_tracking(
    rounds: Annotated[int, typer.Option(min=100, max=10**6, help="The first fifth is not scored.")] = 5000,
    as_json: Json = False,
) -> None:
    """Phase error 5 ms after a round, against the best linear predictor and against holding."""
    from testbed.commands import bench as workflow

    finish(workflow.tracking(rounds), as_json)
