"""`--where` keeps the same rows in every kind of table, whichever way the table is read."""

from datetime import date, timedelta

import pandas as pd
import pytest

from invopt.errors import InputError
from invopt.inputs.sales.reader import read_sales
from invopt.inputs.schemas import STOCK
from invopt.tables.filtering import check_filter_found
from invopt.tables.options import Reading, row_filter
from invopt.tables.reader import read

BRANCHES = [("Old Town", "07", "Rye", 3), ("Quay", "8", "Rye", 5), ("Mill", "9", "Spelt", 11)]


@pytest.fixture(params=["short", "long", "frame", "parquet"])
def records(request, tmp_path):
    days = [date(2027, 1, 4) + timedelta(n) for n in range(10 if request.param == "short" else 200)]
    rows = [(str(day), *branch) for branch in BRANCHES for day in days]
    frame = pd.DataFrame(rows, columns=["Date", "Branch name", "Till", "Item", "Qty"])
    if request.param == "frame":
        return frame
    if request.param == "parquet":
        frame.to_parquet(path := tmp_path / "sales.parquet")
    else:
        frame.to_csv(path := tmp_path / "sales.csv", index=False)
    return path


def sold(records, where, **options):
    sales = read_sales(records, Reading(where=row_filter(where)), **options)
    return {product.name: product.sold.mean() for product in sales.products}


@pytest.mark.parametrize(
    ("where", "expected"),
    [
        (["branch_name=oldtown"], {"Rye": 3}),
        ({"TILL": 7.0}, {"Rye": 3}),
        (["Branch name=Quay", "branch  name = MILL"], {"Rye": 5, "Spelt": 11}),
        ({"Till": [8, 9], "Item": "spelt"}, {"Spelt": 11}),
    ],
)
def test_the_rows_that_are_kept(records, where, expected):
    assert sold(records, where) == expected


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"Branch name": ["Quay", "Key"]}, 'no row has "Key" .* "Old Town", "Quay", "Mill"'),
        ({"Till": 9, "Item": "Rye"}, 'no row in which "Till" is "9" and "Item" is "Rye"'),
        ({"Region": "East"}, 'no column "Region". It has "Date"'),
    ],
)
def test_a_filter_that_fits_nothing_stops(records, where, message):
    with pytest.raises(InputError, match=message):
        sold(records, where)


@pytest.mark.parametrize("given", ["Quay", ["=Quay"], {"Till": []}, {"Till": {"a": 1}}, 7])
def test_a_malformed_filter_is_refused(given):
    with pytest.raises(InputError, match="--where"):
        row_filter(given)


def test_one_of_several_tables_is_enough(records, tmp_path):
    reading = Reading(where={"Depot": ["B"]})
    assert len(read_sales(records, reading, is_only_table=False).products) == 2
    with pytest.raises(InputError, match='no table has a column "Depot"'):
        check_filter_found(reading)
    (tmp_path / "stock.csv").write_text("Item,Depot,Qty\nRye,A,4\nRye,B,6\n")
    rows = read(tmp_path / "stock.csv", STOCK, reading)
    check_filter_found(reading)
    assert (rows.roles["quantity"].cells, rows.row_numbers.tolist()) == (["6"], [3])
    assert rows.account_of_roles()[0] == 'Kept 1 of 2 rows, in which "Depot" is "B".'
