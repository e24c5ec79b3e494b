"""`testbed reproduce`, as a user runs it."""

import json

import pytest

from testbed.core.errors import InputError
from testbed.experiments import papers
from tests.support import ROOT, command


def test_the_list_names_each_experiment_by_its_author():
    listed = command("reproduce", "--list", "--json").json["experiments"]
    assert {one["name"].partition("-")[0] for one in listed} == {"jiang", "vieira", "cao", "petermann", "raeesi"}
    assert len({one["name"] for one in listed}) == len(listed)


@pytest.mark.parametrize("author", papers.AUTHORS)
def test_a_quick_run_gives_every_plot_and_every_claim_of_the_manual(author, tmp_path):
    result = command("reproduce", author, "--quick", "--jobs", 1, "--out", tmp_path, "--json")
    assert (result.returncode, result.json["status"]) == (0, "pass")
    page = (ROOT / "docs" / "papers.md").read_text().replace("\\|", "|")
    for one in result.json["experiments"]:
        assert (tmp_path / f"{one['name']}.png").read_bytes().startswith(b"\x89PNG")
        assert json.loads((tmp_path / f"{one['name']}.json").read_text()) == one
        assert all(any(y is not None for y in curve["y"]) for panel in one["panels"] for curve in panel["curves"])
        assert page.count(f"| `{one['name']}` |") == len(one["claims"]) > 0
        for claim in one["claims"]:
            assert (claim["agrees"], f"| {claim['claim']} | {claim['paper']} |" in page) == (None, True), claim


def test_a_misspelt_name_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'jiang-6'"):
        papers.experiments("jaing-6")
