from dataclasses import replace

import pytest
from helpers import EOQ, general, shipped

import invopt
from invopt.files.examples import example_path
from invopt.reports import cycle, items, terminal, totals
from invopt.reports.descriptions import describe, rows_of
from invopt.reports.wording import Terms

IN_DAYS = {"time_unit": "day", "currency": "EUR"}


def yoghurt(**changes):
    return invopt.solve(shipped("yoghurt", **IN_DAYS | changes))


def columns(grid):
    return dict(zip(grid.header, zip(*grid.rows, strict=True), strict=True))


@pytest.mark.parametrize(
    ("time_unit", "name", "value", "text"),
    [
        ("day", "cycle_length", 5.3124, "5.3 days"),
        ("day", "cycle_length", 1.001, "1 day"),
        ("day", "cycle_length", 0.25, "0.25 days (6 hours)"),
        ("year", "cycle_length", 0.078568, "0.0786 years (28.7 days)"),
        ("year", "cycle_length", 1.04, "1.04 years"),
        ("", "cycle_length", 5.3124, "5.31 time units"),
        ("day", "order_quantity", 672.59, "673 units"),
        ("day", "order_quantity", 0.0412, "0.041 units"),
        ("day", "order_quantity", 12345678.9, "12,345,679 units"),
        ("hour", "objective", 122.797, "122.80 EUR an hour"),
        ("", "objective", 2500000.4, "2,500,000 EUR per time unit"),
        ("day", "objective", 0.00136, "0.0014 EUR a day"),
        ("day", "objective", -0.0, "0.00 EUR a day"),
        ("day", "price", 0.725, "0.725 EUR"),
        ("day", "fill_rate", 0.99997, "99.997 %"),
        ("day", "spoiled_fraction", 3.13e-6, "0.00031 %"),
    ],
)
def test_rounding(time_unit, name, value, text):
    assert Terms(time_unit, "EUR").amount(name, value) == text


def test_the_recommendation_reads_like_an_order():
    assert cycle.recommendation(yoghurt(order_multiple=12, lead_time=2)) == (
        "Order 56 packs (672 units) every 5.3 days, when stock on hand and on order falls to 245. "
        "The cost is 122.80 EUR a day."
    )
    assert cycle.recommendation(invopt.solve(general(**EOQ))) == (
        "Order 304 units every 0.234 time units. The cost is 68.41 per time unit."
    )


def test_packs_are_not_rounded_and_a_negative_reorder_point_is_a_backlog():
    result = yoghurt()
    result.values |= {"packs": 45, "order_quantity": 112.5, "reorder_point": -12, "cycle_length": 1}
    assert cycle.recommendation(result).startswith(
        "Order 45 packs (112.5 units) every day, when the backlog, less what is on order, reaches 12."
    )


@pytest.mark.parametrize(
    ("saving", "words"),
    [
        (5, "Against today's 840 units every 7 days, that saves 5.00 EUR a day (4 %)."),
        (1e-12, "Today's 840 units every 7 days is as good."),
        (-5, "Today's 840 units every 7 days is better by 5.00 EUR a day, but breaks a limit."),
    ],
)
def test_the_saving(saving, words):
    current = {"cycle_length": 7, "order_quantity": 840, "objective": 125, "saving": saving}
    assert cycle.recommendation(replace(yoghurt(), current=current)).endswith(words)


def test_waste_is_taken_out_of_the_other_costs():
    result = yoghurt()
    assert cycle.costs(result).rows == [
        ("Ordering", "7.53"),
        ("Purchasing", "108.00"),
        ("Holding", "1.32"),
        ("Waste (6.6 units a day)", "5.95"),
        ("Total", "122.80"),
    ]
    assert ("Purchasing", "113.95") in cycle.costs(replace(result, waste={})).rows
    assert "spoilage" not in totals.cost_lines(yoghurt(spoilage_cost=1)).others


def test_a_schedule_has_words_as_headings():
    grid = cycle.schedule(invopt.solve(shipped("season", **IN_DAYS)))
    assert grid.header == [
        "Order", "Arrives at (days)", "Order quantity (units)", "Cycle length (days)"
    ]  # fmt: skip
    assert grid.rows[1] == ("2", "7.7", "419", "6.2")


def test_items_in_different_units_are_kept_apart():
    one = replace(yoghurt(), sku="007")
    results = [one, one, yoghurt(time_unit="week", currency="$")]
    table = columns(items.item_table(rows_of(results)))
    assert table["SKU"] == ("007", "007", "")
    assert table["Order quantity (units)"] == ("673",) * 3
    assert table["Cost"] == ("122.80 EUR a day", "122.80 EUR a day", "122.80 $ a week")
    assert items.table_totals(rows_of(results)) == [
        "The cost of 2 items is 245.59 EUR a day. Waste is 13 units a day, and costs 11.89 EUR a day.",
        "The cost of 1 item is 122.80 $ a week. Waste is 6.6 units a week, and costs 5.95 $ a week.",
    ]


def test_totals_take_a_horizons_amounts_per_time_unit():
    season = invopt.solve(shipped("season", **IN_DAYS))
    season.current = {"objective": season.objective + 60, "saving": 60}
    (words,) = items.table_totals(rows_of([season, yoghurt()]))
    assert words.startswith("The cost of 2 items is 337.35 EUR a day.")
    assert words.endswith("Against today's policy for 1 item, the plan saves 2.00 EUR a day.")


def test_the_largest_wasters_come_first():
    results = [replace(yoghurt(decay_rate=rate), name=str(rate)) for rate in (0.01, 0, 0.05)]
    (group,) = totals.alike(rows_of(results))
    assert columns(items.wasters(group))["Item"] == ("0.05", "0.01")


def test_who_uses_a_shared_limit():
    users = [invopt.Result(f"i{n}", "general", "optimal", usage={"room": n}) for n in range(13)]
    rows = items.limit_users(invopt.PortfolioResult("", "optimal", items=users), "room").rows
    assert rows[0] == ("i12", "12", "15.4 %")
    assert rows[-2:] == [("2 other items", "3", "3.8 %"), ("Total", "78", "100 %")]


def test_sensitivity_in_words(cli):
    sets = ("--set", "time_unit=day", "--set", "currency=EUR")
    out = cli("sensitivity", example_path("yoghurt"), "--parameters", "order_cost", *sets).out
    assert "the cost is 122.80 EUR a day" in out
    assert "order cost -50 % 3.79 3.79 473 118.41 -3.6 % 0.62" in " ".join(out.split())
    assert "_" not in out


def test_a_narrow_terminal_gets_several_tables():
    grid = items.item_table(rows_of([yoghurt(order_multiple=12, lead_time=2)]))
    parts = terminal.fitted(grid, 60)
    assert [part.title for part in parts] == ["Items", "Items, continued"]
    assert {part.rows[0][0] for part in parts} == {"yoghurt"}
    assert [cell for part in parts for cell in part.rows[0][1:]] == list(grid.rows[0][1:])


def test_users_text_stays_text_in_the_terminal(capsys):
    hostile = replace(yoghurt(), name="[bold]a\x1b[2J", currency="[red]")
    terminal.show(describe([hostile]).summary())
    out = capsys.readouterr().out
    assert "[bold]a?[2J" in out
    assert "122.80 [red] a day" in out
