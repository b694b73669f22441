"""Records as tills, web shops and ledgers export them give the right figure, or say why not."""

from datetime import date, timedelta

import pytest

from invopt.inputs.sales.reader import read_sales
from invopt.tables.options import Reading

MONDAY = date(2027, 2, 1)
DAYS = [MONDAY + timedelta(day) for day in range(42)]


@pytest.fixture
def read(tmp_path):
    def read(header, rows, **options):
        lines = [header, *(",".join(map(str, row)) for row in rows)]
        (tmp_path / "sales.csv").write_text("\n".join(lines), encoding="utf-8")
        return read_sales(tmp_path / "sales.csv", Reading(**options))

    return read


@pytest.mark.parametrize(
    ("yes", "no"), [(1, 0), ("yes", "No"), ("Carnival", ""), ("20%", "0.0%"), ("TRUE", "None")]
)
def test_a_holiday_is_the_shops_and_a_promotion_the_products(read, yes, no):
    rows = [(day, "Rye", 4, no, no) for day in DAYS[:3]]
    rows += [(DAYS[0], "Spelt", 2, yes, no), (DAYS[1], "Spelt", 9, no, yes)]
    rye, spelt = read("Date,Item,Qty,Is holiday,on_promotion", rows).products
    assert rye.holiday.tolist() == spelt.holiday.tolist() == [True, False, False]
    assert (rye.promotion.tolist(), spelt.promotion.tolist()) == ([False] * 3, [False, True, False])
