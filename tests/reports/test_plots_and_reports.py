import html
import io
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from helpers import EOQ, shipped
from matplotlib.figure import Figure
from pytest import approx

import invopt
from invopt import plots
from invopt.files.examples import example_path
from invopt.reports.common import Origin
from invopt.reports.descriptions import describe
from invopt.reports.pages import page as html_page

HOSTILE = '</script><img src=x onerror="document.title=1">$\\frac$ _{{7*7}}'
IN_DAYS = {"time_unit": "day", "currency": "EUR"}
needs_chromium = pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")


def drawn(plot, subject, **keywords):
    ax = Figure().subplots()
    assert plot(subject, ax=ax, **keywords) is ax
    ax.figure.savefig(io.BytesIO(), format="png")
    return ax


def legend(ax):
    return {" ".join(text.get_text().split()) for text in ax.get_legend().get_texts()}


def entries(ax):
    """The legend without its values."""
    return {label.split(":")[0] for label in legend(ax)}


def ticks(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("delayed_decay", {"stock", "backlog", "decay starts", "stock lasts", "cycle length"}),
        ("two_warehouse", {"own store", "rented store, on top", "backlog", "demand levels off", "own store is full",
                           "rented store empty after", "stock lasts", "cycle length"}),
        ("production_shortages", {"stock, while producing", "stock", "backlog", "backlog, while producing",
                                  "production stops after", "stock lasts", "production restarts after", "cycle length"}),
        ("trade_credit", {"stock", "payment is due", "cycle length"}),
        ("variable_cycle", {"stock", "backlog", "orders of 37 to 38 units"}),
        ("season", {"stock", "demand levels off", "orders of 296 to 563 units"}),
    ],
)  # fmt: skip
def test_stock_and_costs(name, labels):
    result = invopt.solve(shipped(name))
    ax = drawn(plots.stock, result)
    assert entries(ax) == labels
    assert ax.dataLim.y1 == approx(result.values["peak_stock"], rel=1e-4)
    bars = drawn(plots.costs, result).patches
    assert sum(bar.get_width() for bar in bars) == approx(sum(result.costs.values()))


def test_plots_name_the_item_its_units_and_its_order():
    result = invopt.solve(shipped("yoghurt", order_multiple=12, **IN_DAYS))
    ax = drawn(plots.stock, result)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Time (days)", "Stock (units)")
    assert ax.get_title("left") == "yoghurt: stock over one cycle"
    assert [text.get_text() for text in ax.texts] == ["Order 56 packs (672 units)"]
    assert legend(ax) == {"stock", "cycle length: 5.3 days"}

    ax = drawn(plots.contours, result)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Cycle length (days)", "Cost (EUR a day)")
    assert legend(ax) == {"optimum: cycle length 5.3 days, cost 122.80 EUR a day"}


def test_waste_has_a_bar_of_its_own():
    ax = drawn(plots.costs, invopt.solve(shipped("yoghurt", **IN_DAYS)))
    widths = dict(zip(ticks(ax), (bar.get_width() for bar in ax.patches), strict=True))
    assert widths["Purchasing"] == approx(120 * 0.9)
    assert widths["Waste\n(6.6 units a day)"] == approx(5.946, abs=1e-3)


def test_costs_in_different_currencies_are_not_added_up():
    results = [invopt.solve(shipped("yoghurt", currency=each)) for each in ("EUR", "USD")]
    with pytest.raises(invopt.InputError, match="differ in time_unit or currency"):
        plots.costs(results, Figure().subplots())


@pytest.mark.parametrize(
    ("name", "changes", "labels"),
    [
        ("delayed_decay", {"min_fill_rate": 0.85}, {"stock ends as decay starts", "breaks min fill rate"}),
        pytest.param("variable_cycle", {}, set(), marks=pytest.mark.slow),
        ("minimum_order", {}, {"breaks min order quantity"}),
        pytest.param("production", {}, set(), marks=pytest.mark.slow),
    ],
)  # fmt: skip
def test_contours(name, changes, labels):
    assert entries(drawn(plots.contours, invopt.solve(shipped(name, **changes)))) == {
        "optimum",
        *labels,
    }


def test_the_objective_against_the_number_of_cycles():
    ax = drawn(plots.cycles, invopt.solve(shipped("variable_cycle", max_cycle_length=5)))
    assert dict(ax.lines[0].get_xydata())[3] == approx(1812.275552)
    assert list(ax.lines[1].get_xdata()) == [1, 2]


def test_tornado_and_spider_keep_to_what_matters():
    frame = invopt.sensitivity(shipped("delayed_decay"))
    ax = drawn(plots.tornado, frame)
    assert ticks(ax) == ["Demand growth", "Order cost", "Unit cost", "Price slope", "Demand rate"]
    assert ax.get_title("left") == "delayed_decay: what moves the profit most"
    assert ax.get_xlabel() == "Change in profit (%)\nNot shown: 6 parameters with less effect"
    assert legend(drawn(plots.spider, frame)) == {"demand rate", "price slope", "unit cost"}


def test_a_tornado_keeps_a_step_without_an_optimum():
    changes = {"parameter": ["a", "a", "b", "b"], "change_percent": [None, 0, 0, 0]}
    frame = pd.DataFrame(changes | {"step": [-50, 50] * 2})
    ax = drawn(plots.tornado, frame)
    assert ticks(ax) == ["A"]
    assert [text.get_text() for text in ax.texts] == ["no optimum", "0 %"]
    assert not drawn(plots.spider, frame).lines


def test_a_pdf_embeds_truetype_fonts(cli):
    before = matplotlib.rcParams["pdf.fonttype"]
    assert cli("plot", example_path("yoghurt"), "-o", "a.pdf").status == 0
    assert b"/FontFile2" in Path("a.pdf").read_bytes()
    assert b"/Type3" not in Path("a.pdf").read_bytes()
    assert matplotlib.rcParams["pdf.fonttype"] == before


def test_a_plot_that_does_not_apply_says_so(cli):
    assert "horizon" in cli("plot", example_path("yoghurt"), "--kind", "cycles", "-o", "a.png").err


def write_hostile_item():
    document = {
        "name": HOSTILE,
        "parameters": EOQ | {"currency": "$"},
        "constraints": {HOSTILE: "peak_stock <= 200"},
    }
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
    assert all(url.startswith("data:") for url in re.findall('(?:src|srcset|href)="([^"]*)', page))


def test_a_page_without_an_optimum_explains(cli):
    run = cli("report", example_path("production"), "--set", "order_cost=0", "-o", "a.html")
    assert run.status == 1
    assert "shrinks to zero" in Path("a.html").read_text(encoding="utf-8")


def test_a_tables_page_says_what_was_read_and_why_a_row_has_no_plan():
    total = invopt.Result("Total", "general", "invalid", f"This row is a total. {HOSTILE}")
    page = html_page(describe([total], Origin("a.csv", account=[HOSTILE])).report())
    assert "<img src=x" not in page
    assert f"What was read</h2>\n<ul><li>{HOSTILE}" in html.unescape(page)
    assert f">This row is a total. {HOSTILE}</td>" in html.unescape(page)


def test_results_are_tables_in_a_notebook():
    item = invopt.Instance(parameters=EOQ, name=HOSTILE)
    for problem in (item, invopt.Portfolio([item], ["sum(peak_stock) <= 100"])):
        shown = invopt.solve(problem)._repr_html_()
        assert "<table>" in shown
        assert "<img" not in shown


def in_browser(page, script="", action="--dump-dom"):
    """The document after its scripts, and then this one, have run."""
    Path("driven.html").write_text(
        Path(page).read_text(encoding="utf-8") + f"<script>{script}</script>"
    )
    flags = [
        "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
        "--disable-background-networking", "--disable-component-update", action,
        f"--user-data-dir={Path('profile').resolve()}",
    ]  # fmt: skip
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    command = [shutil.which("chromium"), *flags, Path("driven.html").resolve().as_uri()]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout


@needs_chromium
@pytest.mark.slow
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
    sort_downwards = "headings[3].click(); headings[3].click();"
    first_name = "document.title = `${document.querySelectorAll('.shown').length} ${document.images.length} ${table.rows[1].cells[0].textContent}`"
    title = re.search("<title>(.*?)</title>", in_browser("items.html", sort_downwards + first_name))
    assert html.unescape(title[1]) == f"50 1 {HOSTILE}"
    search = "byId('filter').value = 'item 777'; filter();"
    assert "1 to 11 of 11" in in_browser("items.html", search)


MEASURE = """
const frame = document.createElement("iframe");
frame.srcdoc = document.documentElement.outerHTML.replace(/<script>[^<]*frame[^]*/, "");
frame.style = "border: 0; width: WIDTHpx";
frame.onload = () => {
  const page = frame.contentDocument, texts = page.createTreeWalker(page.body, NodeFilter.SHOW_TEXT);
  for (const each of page.querySelectorAll("details")) each.open = true;
  const boxes = [page.documentElement, ...page.querySelectorAll(".scroll")];
  let dates = 0, broken = 0;
  while (texts.nextNode()) {
    for (const date of texts.currentNode.data.matchAll(/([A-Z][a-z]{2} )?2027-..-../g)) {
      const range = page.createRange();
      range.setStart(texts.currentNode, date.index);
      range.setEnd(texts.currentNode, date.index + date[0].length);
      dates += 1;
      broken += range.getClientRects().length > 1;
    }
  }
  document.title = [boxes.filter((box) => box.scrollWidth > box.clientWidth).length, broken, dates > 20];
};
document.body.append(frame);
"""
"""Counts the tables that are cut off and the dates that are broken, in a frame of a given width."""


@needs_chromium
@pytest.mark.slow
@pytest.mark.parametrize("name", ["dated_bread", "dated_store"])
def test_no_table_is_cut_off_and_no_date_broken(cli, name):
    cli("report", example_path(name), "--time-limit", "0.5", "-o", "plan.html")
    for width in (360, 700, 1200):
        shown = in_browser("plan.html", MEASURE.replace("WIDTH", str(width)))
        assert (width, re.search("<title>(.*?)</title>", shown)[1]) == (width, "0,0,true")


@needs_chromium
@pytest.mark.skipif(not shutil.which("pdftotext"), reason="needs pdftotext")
@pytest.mark.slow
def test_a_tables_page_prints_all_its_rows(cli):
    names = [f"item{number}" for number in range(120)]
    pd.DataFrame(EOQ | {"name": names}).to_csv("items.csv", index=False)
    cli("report", "items.csv", "-o", "items.html")
    in_browser("items.html", action="--print-to-pdf=items.pdf")
    printed = subprocess.check_output(["pdftotext", "-layout", "items.pdf", "-"], text=True)
    assert re.findall(r"item\d+", printed) == names
