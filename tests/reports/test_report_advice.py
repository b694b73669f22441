"""A report says which way a relaxed limit moves the money, and by how much."""

import re
from pathlib import Path

import pytest
from pytest import approx

ITEM = "demand_rate = 100\norder_cost = 50\nholding_cost = 0.5\n"
ADVICE = re.compile(r"(\w+) binds\. Relaxing it by one unit would (\w+ the \w+) by ([\d.]+)")


@pytest.mark.parametrize(
    ("price", "words"), [("", "lower the cost"), ("price = 3\n", "raise the profit")]
)
def test_more_room_lowers_a_cost_and_raises_a_profit(cli, price, words):
    limits = 'shelf = "sum(peak_stock) <= 100"\nvan = "sum(order_quantity) <= 900"\n'
    items = "".join(
        f'[[items]]\nname = "{name}"\n[items.parameters]\n{ITEM}{price}' for name in "ab"
    )
    Path("shop.toml").write_text(f"[constraints]\n{limits}{items}")
    assert cli("report", "shop.toml", "-o", "shop.html").status == 0
    ((name, said, amount),) = ADVICE.findall(Path("shop.html").read_text(encoding="utf-8"))
    # Each item orders Q = 50, and its cost 5000 / Q + Q / 4 falls by 5000 / Q² - 1 / 4 a unit.
    assert (name, said, float(amount)) == ("shelf", words, approx(1.75))
