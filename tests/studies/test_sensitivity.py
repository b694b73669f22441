import json
from pathlib import Path

import pandas as pd
import pytest
from helpers import EOQ, general, outcome, shipped
from pytest import approx

import invopt
from invopt.files.examples import example_path


@pytest.mark.parametrize(
    "name",
    [
        "delayed_decay",
        "two_warehouse_fixed",
        "production_shortages",
        "trade_credit",
        pytest.param("variable_cycle", marks=pytest.mark.slow),
        "fill_rate",
        pytest.param("season", marks=pytest.mark.slow),
    ],
)
def test_each_row_equals_a_separate_solve(name):
    instance = shipped(name)
    frame = invopt.sensitivity(instance, ["demand_rate", "order_cost"], [-20, 25])
    base = invopt.solve(instance).objective
    assert len(frame) == 4
    for row in frame.itertuples():
        alone = outcome(instance.changed(**{row.parameter: row.value}))
        assert (row.status, row.case) == (alone.status, alone.case or "")
        if alone.status == "optimal":
            assert (row.objective, row.order_quantity) == approx(
                (alone.objective, alone.values["order_quantity"])
            )
            assert row.change_percent == approx(100 * (alone.objective / base - 1))
    assert (frame.query("parameter == 'order_cost' and status == 'optimal'")["regret"] >= 0).all()


def test_regret_is_the_cost_of_keeping_the_base_policy():
    (row,) = invopt.sensitivity(general(**EOQ), ["order_cost"], [300]).itertuples()
    # With half the best lot, the cost is (2 + 1/2) / 2 times the least.
    assert row.regret == approx(0.25 * row.objective)


def test_a_change_of_case_or_count_shows():
    assert (
        invopt.sensitivity(shipped("delayed_decay"), ["decay_start"], [-50, 100])["case"].nunique()
        == 2
    )
    assert list(
        invopt.sensitivity(shipped("variable_cycle"), ["order_cost"], [-50, 50])["cycles"]
    ) == [5, 3]


def test_together():
    (row,) = invopt.sensitivity(general(**EOQ), steps=[44], together=True).itertuples()
    assert row.change_percent == approx(72.8)


def test_a_step_with_no_optimum_keeps_its_row():
    frame = invopt.sensitivity(
        shipped("trade_credit"), ["price_elasticity", "unit_cost"], [-60, -150]
    )
    assert list(frame["status"]) == ["unbounded", "invalid", "optimal", "invalid"]
    assert "price_elasticity" in frame["message"][0]


def test_constraints_and_data_take_part():
    frame = invopt.sensitivity(shipped("cold_room"), ["unit_volume"], [-20, 25])
    assert list(frame["order_quantity"]) == approx([468.75, 300])
    assert frame["regret"].isna().tolist() == [False, True]
    assert "not possible" in frame["message"][1]


@pytest.mark.parametrize(
    "picture",
    [
        "png",
        pytest.param("svg", marks=pytest.mark.slow),
        pytest.param("pdf", marks=pytest.mark.slow),
    ],
)
def test_the_command(cli, picture):
    flags = ["--parameters", "order_cost,decay_rate", "--steps", "-10,10", "--plot", f"a.{picture}"]
    run = cli("sensitivity", example_path("yoghurt"), *flags, "--json", "-o", "a.xlsx")
    assert run.status == 0
    rows = json.loads(run.out)["rows"]
    assert list(pd.read_excel("a.xlsx", engine="openpyxl")["regret"]) == approx(
        [row["regret"] for row in rows]
    )
    assert Path(f"a.{picture}").stat().st_size > 5000


def test_a_wrong_name_is_refused(cli):
    run = cli("sensitivity", example_path("yoghurt"), "--parameters", "order_cots")
    assert run.status == 2
    assert 'Did you mean "order_cost"' in run.err
