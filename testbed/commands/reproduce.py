"""`testbed reproduce`."""

import json
import math
from dataclasses import asdict, dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from testbed.commands.study import study_folder, worked_out
from testbed.core.files import replacing
from testbed.core.results import Results
from testbed.experiments import papers
from testbed.experiments.engine import Engine
from testbed.experiments.papers.experiment import Experiment
from testbed.views import terminal
from testbed.views.panels import save_panels


def _described(experiment: Experiment) -> dict[str, Any]:
    paper = papers.citation(experiment.name.partition("-")[0])
    return {"name": experiment.name, "title": experiment.title, "paper": paper, "setting": experiment.setting}


@dataclass(frozen=True)
class Listed:
    experiments: list[Experiment]
    status: str = "pass"

    def as_json(self) -> dict[str, Any]:
        return {"status": self.status, "experiments": list(map(_described, self.experiments))}

    def show(self) -> None:
        for one in self.experiments:
            terminal.say(one.title, one.name.ljust(18), "bold")
        terminal.say("Run one by its name, a paper's by its author, or all.")


def _document(experiment: Experiment, results: Results, quick: bool) -> dict[str, Any]:
    """The results as JSON. `agrees` is null for a quick run, which has too few trials to judge a claim."""
    claims = [
        asdict(one) | {"agrees": None if quick else bool(one.agrees), "why": "" if quick or one.agrees else one.why}
        for one in results.claims
    ]
    panels = [
        {
            "title": panel.title,
            "x_label": panel.x_label,
            "y_label": panel.y_label,
            "curves": [
                {
                    "label": curve.label,
                    "x": [x if isinstance(x, str) else float(x) for x in curve.x],
                    "y": [float(y) if math.isfinite(y) else None for y in curve.y],
                }
                for curve in panel.curves
            ],
        }
        for panel in results.panels
    ]
    return _described(experiment) | {"quick": quick, "claims": claims, "panels": panels}


@dataclass(frozen=True)
class Reproduced:
    documents: list[dict[str, Any]]
    output: Path

    @property
    def status(self) -> str:
        differs = any(claim["agrees"] is False for document in self.documents for claim in document["claims"])
        return "warn" if differs else "pass"

    def as_json(self) -> dict[str, Any]:
        return {"status": self.status, "experiments": self.documents, "output": str(self.output)}

    def show(self) -> None:
        for document in self.documents:
            terminal.say(f": {document['title']}\n{document['setting']}", document["name"], "bold")
            for claim in document["claims"]:
                word, colour = {True: ("agrees", "green"), False: ("differs", "yellow"), None: ("claim", "")}[
                    claim["agrees"]
                ]
                lines = [claim["claim"], f"paper: {claim['paper']}", f"ours:  {claim['ours']}"]
                lines += [f"why:   {claim['why']}"] * bool(claim["why"])
                terminal.say("\n          ".join(lines), f"  {word:8}", colour)
            terminal.say("")
        if self.documents[0]["quick"]:
            terminal.say("A quick run is too small to judge the claims by.")
        terminal.show_files({"Plots and numbers": self.output})


def listed(name: str | None) -> Listed:
    return Listed(papers.experiments(name or "all"))


def reproduce(name: str, quick: bool, engine: Engine, out: Path | None, resume: bool, force: bool) -> Reproduced:
    experiments = papers.experiments(name)
    with study_folder(name.strip().lower(), out, resume, force) as folder:
        tasks = [experiment.tasks(quick) for experiment in experiments]
        found = iter(worked_out([task for own in tasks for task in own], engine, folder))
        documents = []
        for experiment, own in zip(experiments, tasks, strict=True):
            trials = [task.arguments | result for task, result in zip(own, islice(found, len(own)), strict=True)]
            results = experiment.conclude(trials)
            documents.append(_document(experiment, results, quick))
            with replacing(folder / f"{experiment.name}.json") as file:
                file.write(json.dumps(documents[-1], indent=1).encode())
            title = f"{experiment.name}: {experiment.title}" + " (quick)" * quick
            save_panels(title, results.panels, folder / f"{experiment.name}.png")
        return Reproduced(documents, folder)
