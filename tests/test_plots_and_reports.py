import html
import io
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest
from helpers import EOQ, shipped
from matplotlib.figure import Figure
from pytest import approx

import invopt
from invopt import plots
from invopt.files.examples import example_path

HOSTILE = '</script><img src=x onerror="document.title=1">$\\frac$ _{{7*7}}'


def drawn(plot, subject, **keywords):
    ax = Figure().subplots()
    assert plot(subject, ax=ax, **keywords) is ax
    ax.figure.savefig(io.BytesIO(), format="png")
    return ax


def legend(ax):
    return {text.get_text() for text in ax.get_legend().get_texts()}


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("delayed_decay", {"stock", "backlog", "decay_start"}),
        ("two_warehouse", {"own store", "rented store, on top", "backlog", "ramp_end", "own_capacity"}),
        ("production_shortages", {"stock, while producing", "stock", "backlog", "backlog, while producing"}),
        ("trade_credit", {"stock", "credit_period"}),
        ("variable_cycle", {"stock", "backlog"}),
        ("season", {"stock", "ramp_end"}),
    ],
)  # fmt: skip
def test_stock_and_costs(name, labels):
    result = invopt.solve(shipped(name))
    ax = drawn(plots.stock, result)
    assert legend(ax) == labels
    assert ax.dataLim.y1 == approx(result.values["peak_stock"], rel=1e-4)
    bars = drawn(plots.costs, result).patches
    assert sorted(bar.get_width() for bar in bars) == approx(sorted(result.costs.values()))


@pytest.mark.parametrize(
    ("name", "changes", "labels"),
    [
        ("delayed_decay", {"min_fill_rate": 0.85}, {"stockout_time = decay_start", "breaks min_fill_rate"}),
        ("variable_cycle", {}, set()),
        ("production", {}, set()),
        ("minimum_order", {}, {"breaks min_order_quantity"}),
    ],
)  # fmt: skip
def test_contours(name, changes, labels):
    assert legend(drawn(plots.contours, invopt.solve(shipped(name, **changes)))) == {
        "optimum",
        *labels,
    }


def test_the_objective_against_the_number_of_cycles():
    ax = drawn(plots.cycles, invopt.solve(shipped("variable_cycle", max_cycle_length=5)))
    assert dict(ax.lines[0].get_xydata())[3] == approx(1812.275552)
    assert list(ax.lines[1].get_xdata()) == [1, 2]


def test_tornado_and_spider():
    frame = invopt.sensitivity(shipped("yoghurt"))
    assert drawn(plots.tornado, frame).get_yticklabels()[-1].get_text() == "demand_rate"
    assert legend(drawn(plots.spider, frame)) == set(frame["parameter"])


def test_a_plot_that_does_not_apply_says_so(cli):
    assert "horizon" in cli("plot", example_path("yoghurt"), "--kind", "cycles", "-o", "a.png").err


def write_hostile_item():
    document = {"name": HOSTILE, "parameters": EOQ, "constraints": {HOSTILE: "peak_stock <= 200"}}
    Path("a.json").write_text(json.dumps(document))


def test_an_items_page(cli):
    write_hostile_item()
    assert cli("report", "a.json", "-o", "a.html").status == 0
    page = Path("a.html").read_text(encoding="utf-8")
    parts = (
        "Order 200 units",
        "<img",
        "binds. Relaxing",
        "Candidates",
        "simulation",
        "Inputs",
        "Ipopt",
    )
    places = [page.index(part) for part in parts]
    assert places == sorted(places)
    assert "<img src=x" not in page
    assert HOSTILE in html.unescape(page)
    assert all(url.startswith("data:") for url in re.findall('(?:src|href)="([^"]*)', page))


def test_a_page_without_an_optimum_explains(cli):
    run = cli("report", example_path("production"), "--set", "order_cost=0", "-o", "a.html")
    assert run.status == 1
    assert "shrinks to zero" in Path("a.html").read_text(encoding="utf-8")


def test_a_portfolios_page(cli):
    assert cli("report", example_path("grocery_store"), "-o", "a.html").status == 0
    assert "cold_room binds" in Path("a.html").read_text(encoding="utf-8")


def test_results_are_tables_in_a_notebook():
    item = invopt.Instance(parameters=EOQ, name=HOSTILE)
    for problem in (item, invopt.Portfolio([item], ["sum(peak_stock) <= 100"])):
        shown = invopt.solve(problem)._repr_html_()
        assert "<table>" in shown
        assert "<img" not in shown


def in_browser(page, script=""):
    """The document after its scripts, and then this one, have run."""
    Path("driven.html").write_text(
        Path(page).read_text(encoding="utf-8") + f"<script>{script}</script>"
    )
    flags = [
        "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
        "--disable-background-networking", "--disable-component-update", "--dump-dom",
        f"--user-data-dir={Path('profile').resolve()}",
        *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
    ]  # fmt: skip
    command = [shutil.which("chromium"), *flags, Path("driven.html").resolve().as_uri()]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_pages_in_a_browser(cli):
    write_hostile_item()
    cli("report", "a.json", "-o", "item.html")
    loaded = "onload = () => document.title = [...document.images].map(i => i.naturalWidth > 0)"
    assert "<title>true,true,true</title>" in in_browser("item.html", loaded)

    names = [f"item {number}" for number in range(9999)] + [HOSTILE]
    pd.DataFrame(EOQ | {"name": names, "demand_rate": range(1, 10001)}).to_csv(
        "items.csv", index=False
    )
    cli("report", "items.csv", "-o", "items.html")
    sort_downwards = "headings[2].click(); headings[2].click();"
    first_name = "document.title = `${body.rows.length} ${document.images.length} ${body.rows[0].cells[0].textContent}`"
    title = re.search("<title>(.*?)</title>", in_browser("items.html", sort_downwards + first_name))
    assert html.unescape(title[1]) == f"100 1 {HOSTILE}"
    search = "byId('filter').value = 'item 777'; filter();"
    assert "1 to 11 of 11" in in_browser("items.html", search)
