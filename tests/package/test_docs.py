"""Runs the manual. Run as a script, it rewrites the tables that come from declarations.

A block whose first line is a file's name is saved. `sh` and `python` blocks are run in order, and
each line of a `text` block must be in the output of the block before it. `console` blocks install
or test the package: CI and test_packaging.py run those.
"""

import inspect
import re

import pytest
from installed_copy import ROOT, run_python, run_shell

import invopt
from invopt.modelling.formulation import find_formulation
from invopt.reports import declarations

README = ROOT / "README.md"
MANUAL = sorted((ROOT / "docs").rglob("*.md"))
PAGES = [README, *MANUAL]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
GENERATED = re.compile(r"(<!-- (\w+): (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def follow(page, folder):
    script = output = ""
    for language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        assert language in ("sh", "python", "toml", "text", "console", "mermaid")
        if name := re.match(r"# (\w+\.\w+)\n", code):
            (folder / name[1]).write_text(code, encoding="utf-8")
        elif language == "sh":
            output = run_shell(code, folder)
        elif language == "python":
            script += code
            output = run_python(script, folder)
        elif language == "text":
            printed = [line.split() for line in output.splitlines()]
            assert all(line.split() in printed for line in code.splitlines()), output


@pytest.mark.slow
@pytest.mark.installed
def test_the_readme_runs(tmp_path):
    follow(README, tmp_path)


@pytest.mark.slow
@pytest.mark.manual
@pytest.mark.parametrize("page", MANUAL, ids=lambda page: page.name)
def test_every_command_and_snippet_runs(page, tmp_path):
    follow(page, tmp_path)


def with_current_tables(text):
    def table(match):
        grid = getattr(declarations, match[2])(find_formulation(match[3]))
        rows = [grid.header, ["---"] * len(grid.header)]
        rows += [(f"`{name}`", *rest) for name, *rest in grid.rows]
        return match[1] + "".join(f"| {' | '.join(row)} |\n" for row in rows) + match[4]

    return GENERATED.sub(table, text)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_tables_are_current_and_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    assert text == with_current_tables(text)
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", text):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall("^#+ (.*)", (page.parent / target).read_text("utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings
            ]


def test_the_reference_has_every_public_name_and_argument():
    text = (ROOT / "docs/python.md").read_text(encoding="utf-8")
    for name in invopt.__all__:
        assert f"`{name}" in text
        if listed := re.search(rf"`{name}\((.*?)\)`", text):
            arguments = re.findall(r"(?:^|, )\**([a-z_]+)", listed[1])
            assert arguments == list(inspect.signature(getattr(invopt, name)).parameters)


@pytest.mark.slow
@pytest.mark.manual
def test_a_formulation_can_be_added_as_the_manual_says(tmp_path):
    page = ROOT / "docs/architecture.md"
    follow(page, tmp_path)
    entry = re.search('^lot_size = "(.*)"', page.read_text(encoding="utf-8"), re.M)[1]
    (metadata := tmp_path / "lot_size-1.dist-info").mkdir()
    (metadata / "METADATA").write_text("Name: lot_size\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text(f"[invopt.formulations]\nlot_size = {entry}\n")
    parameters = {"demand_rate": 100, "decay_rate": 0.1, "spoilage_cost": 3, "order_cost": 9}
    code = f"from invopt import *; print(solve(Instance('lot_size', {parameters})).objective)"
    objective = float(run_python(code, tmp_path))
    assert objective == pytest.approx(
        invopt.solve(invopt.Instance("general", parameters)).objective
    )


if __name__ == "__main__":
    for each in PAGES:
        each.write_text(with_current_tables(each.read_text(encoding="utf-8")), encoding="utf-8")
