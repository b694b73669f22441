"""Shops, sizes and stock moves split a product's rows. Receipts, cashiers and the like do not."""

import pytest

from invopt.inputs.schemas import STOCK
from invopt.tables.options import Reading
from invopt.tables.reader import read
from invopt.tables.splits import splitting_columns


def notes(tmp_path, heading, values, **options):
    lines = [f"{name},{value},4" for name in ("Rye", "Spelt", "Wheat") for value in values]
    (tmp_path / "stock.csv").write_text("\n".join([f"Item,{heading},Qty", *lines]))
    rows = read(tmp_path / "stock.csv", STOCK, Reading(**options))
    return [split.note for split in splitting_columns(rows)]


@pytest.mark.parametrize(
    ("heading", "values", "flag"),
    [
        ("store_nbr", [1, 2, 2], "store_nbr=1"),
        ("Pack size", [6, 12], "'Pack size=6'"),
        ("Option", ["400 g", "800 g", "800 g"], "'Option=400 g'"),
        ("Way", ["IN", "OUT", "OUT"], "Way=OUT"),
        ("Type", ["Waste", "Sale", "Sale"], "Type=Sale"),
        ("Status", ["OK", "OK", "Quarantine"], "Status=OK"),
        ("Town", ["Leeds", "York"], "Town=Leeds"),
    ],
)
def test_a_split_is_named_with_its_flag(tmp_path, heading, values, flag):
    (note,) = notes(tmp_path, heading, values)
    assert note.endswith(f"--where {flag}.")


@pytest.mark.parametrize(
    ("heading", "values"),
    [
        ("Receipt no", ["A1", "A2"]),
        ("Beleg", [1001, 1002]),
        ("Uhrzeit", ["09:30", "15:00"]),
        ("Cashier", ["Ann", "Bo"]),
        ("Paid", ["1.20", "1.50"]),
        ("Type", ["Cash", "Card", "Transfer"]),
        ("Order type", ["Delivery", "Pickup", "Pickup"]),
        ("Store", ["Quay", "quay "]),
    ],
)
def test_other_columns_raise_no_alarm(tmp_path, heading, values):
    assert notes(tmp_path, heading, values) == []


def test_shops_that_the_user_chose_are_meant_to_be_added(tmp_path):
    assert notes(tmp_path, "Shop", ["A", "B", "C"], where={"shop": ["A", "B"]}) == []
