"""The papers' experiments, run on the product's own code. Each author's package has `CITATION` and `EXPERIMENTS`."""

from importlib import import_module

from testbed.core.errors import InputError, choices_hint
from testbed.experiments.papers.experiment import Experiment

AUTHORS = ("jiang", "vieira", "cao", "petermann", "raeesi")


def citation(author: str) -> str:
    return import_module(f"{__name__}.{author}").CITATION


def experiments(name: str = "all") -> list[Experiment]:
    """Return the experiments that `name` selects: one experiment, an author's, or all."""
    wanted = name.strip().lower()
    authors = [author for author in AUTHORS if author == wanted.partition("-")[0]] or AUTHORS
    known = [one for author in authors for one in import_module(f"{__name__}.{author}").EXPERIMENTS]
    if wanted in ("all", *AUTHORS):
        return known
    if found := [one for one in known if one.name == wanted]:
        return found
    hint = choices_hint(wanted, [*(one.name for one in known), *authors])
    raise InputError(f"There is no experiment {name!r}. {hint} `testbed reproduce --list` names them all.")
