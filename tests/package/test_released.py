"""Files that a release read or wrote open whole, and solve alike. Never rewrite them."""

import json
from pathlib import Path

import numpy as np
import pytest

import invopt

STORED = sorted((Path(__file__).parents[1] / "released" / "e39a472").glob("*.result.json"))
every_stored = pytest.mark.parametrize("stored", STORED, ids=lambda path: path.name)


def objectives(document):
    results = (document, *document.get("items", ()))
    return [each["objective"] for each in results if "objective" in each]


@every_stored
def test_a_stored_result_opens_whole(stored):
    document, opened = json.loads(stored.read_text()), invopt.load_result(stored)
    if isinstance(opened, list):
        assert [each.to_dict() for each in opened] == document["items"]
    else:
        assert opened.to_dict() == document


@pytest.mark.slow
@every_stored
def test_a_stored_instance_solves_alike(stored, cli):
    name = stored.name.removesuffix(".result.json")
    source = min(stored.parent.glob(f"{name}.[ct]*"))
    now, then = json.loads(cli("solve", source, "--json").out), json.loads(stored.read_text())
    if intervals := [
        each["intervals"] for each in then.get("items", [then]) if each.get("intervals")
    ]:
        # A tuned rule's figures are simulated, and a store's rules may share its profit otherwise.
        error = sum(np.ptp(each["objective"]) / 2 for each in intervals)
        assert now["objective"] == pytest.approx(then["objective"], abs=error)
    else:
        assert objectives(now) == pytest.approx(objectives(then), rel=1e-6)


@pytest.mark.parametrize("plot", ["stock", "contours", "cycles"])
def test_a_plot_that_needs_the_model_says_so_of_a_stored_result(plot):
    stored = invopt.load_result(STORED[0].with_name("yoghurt.result.json"))
    with pytest.raises(invopt.InputError, match="Solve the item again"):
        getattr(invopt.plots, plot)(stored)
