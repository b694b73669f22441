"""Records as tills, web shops and ledgers export them give the right figure, or say why not."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from invopt.errors import InputError
from invopt.inputs.sales.reader import read_sales
from invopt.tables.options import Reading

MONDAY = date(2027, 2, 1)
DAYS = [MONDAY + timedelta(day) for day in range(140)]


@pytest.fixture(params=["file", "frame"])
def read(request, tmp_path):
    def read(header, rows, **options):
        lines = [header, *(",".join(map(str, row)) for row in rows)]
        (source := tmp_path / "sales.csv").write_text("\n".join(lines), encoding="utf-8")
        if request.param == "frame":
            source = pd.read_csv(source, dtype={"SKU": str})
        return read_sales(source, Reading(**options))

    return read


def rates(sales):
    return {product.name: np.nanmean(product.sold) for product in sales.products}


def note(sales):
    (only,) = sales.notes
    return only


@pytest.mark.parametrize(
    ("yes", "no"), [(1, 0), ("yes", "No"), ("Carnival", ""), ("20%", "0.0%"), ("TRUE", "None")]
)
def test_a_holiday_is_the_shops_and_a_promotion_the_products(read, yes, no):
    rows = [(day, "Rye", 4, no, no) for day in DAYS[:3]]
    rows += [(DAYS[0], "Spelt", 2, yes, no), (DAYS[1], "Spelt", 9, no, yes)]
    rye, spelt = read("Date,Item,Qty,Is holiday,on_promotion", rows).products
    assert rye.holiday.tolist() == spelt.holiday.tolist() == [True, False, False]
    assert (rye.promotion.tolist(), spelt.promotion.tolist()) == ([False] * 3, [False, True, False])


# The quantity and the product under other headings


@pytest.mark.parametrize(
    "heading", ["Net quantity", "Net items sold", "transaction_qty", "Quantity (- Refund)"]
)
def test_an_exports_quantity_is_found(read, heading):
    sales = read(f"Date,Item,{heading}", [(day, "Rye", n) for day in DAYS for n in (2, 5)])
    assert (rates(sales), sales.notes) == ({"Rye": 7}, [])


def test_a_web_shops_name_is_the_orders(read):
    header = "Name,Created at,Lineitem quantity,Lineitem name,Lineitem price,Billing Name"
    rows = [
        (f"#{1000 + n}", f"{day} 21:14:07 -0500", units, name, 2.5, "Ann Lee")
        for n, day in enumerate(DAYS)
        for name, units in (("Rye", 3), ("Spelt", 2))
    ]
    sales = read(header, rows)
    assert (rates(sales), sales.notes) == ({"Rye": 3, "Spelt": 2}, [])
    assert sales.products[0].price[0] == 2.5


def test_a_tills_further_columns_raise_no_alarm(read):
    header = "Date,Time,Item,Qty,Unit,Gross Sales,Transaction ID,Event Type,Staff,Tender,Location"
    moves = [("09:10", 4, "Payment", "Ann", "Cash"), ("15:00", 2, "Payment", "Bo", "Card")]
    moves += [("16:30", -1, "Refund", "Bo", "Card")]
    rows = [
        (day, time, "Rye", units, "ea", 2.5 * units, f"T{day}{time}", kind, who, paid, "Quay")
        for day in DAYS
        for time, units, kind, who, paid in moves
    ]
    sales = read(header, rows)
    assert rates(sales) == {"Rye": 5}
    assert "is a return" in note(sales)


@pytest.mark.parametrize("heading", ["Stuks", "Amount", "QtyOut", "order_quantity"])
def test_rows_are_not_counted_in_silence_beside_quantities(read, heading):
    rows = [(day, "Rye", n) for day in DAYS for n in (2, 5)]
    assert note(read(f"Date,Item,{heading}", rows)).endswith(f"--column quantity={heading}.")
    assert rates(read(f"Date,Item,{heading}", rows, columns={"quantity": heading})) == {"Rye": 7}


def test_a_log_of_single_cups_is_counted(read):
    rows = [
        (day, f"{day:%m/%d/%Y} 9:15", 3 * n + cup, 3.2, name)
        for n, day in enumerate(DAYS)
        for cup, name in enumerate(["Mocha", "Mocha", "Chai"])
    ]
    sales = read("date,moment,Beleg,money,drink_name", rows)
    assert (rates(sales), sales.notes) == ({"Mocha": 2, "Chai": 1}, [])


@pytest.mark.parametrize(
    ("header", "flag"),
    [
        ("Date,Item,Code,Sales,Total qty", "--column quantity='Total qty'"),
        ("Date,Item,Code,Quantity,Quantity sold", "--column quantity='Quantity sold'"),
        ("Date,Name,Product,Qty,Tax", "--column name=Product"),
    ],
)
def test_a_better_column_than_the_chosen_one_is_named(read, header, flag):
    assert flag in note(read(header, [(day, "a", "b", 9, 3) for day in DAYS]))


# Columns that split a product's rows


@pytest.mark.parametrize(
    ("heading", "kept", "other"),
    [("Branch", 1, 2), ("Size", "S", "L"), ("Move", "Out", "In"), ("Town", "Leeds", "York")],
)
def test_a_split_is_warned_of_and_the_filter_settles_it(read, heading, kept, other):
    rows = [(day, "Rye", *part) for day in DAYS for part in ((kept, 4), (other, 30))]
    header = f"Date,Item,{heading},Qty"
    assert note(read(header, rows)).endswith(f"--where {heading}={kept}.")
    sales = read(header, rows, where={heading: [str(kept)]})
    assert (rates(sales), sales.notes) == ({"Rye": 4}, [])


def test_a_size_that_each_product_keeps_splits_nothing(read):
    rows = [(day, *each, 4) for day in DAYS for each in (("Rye", "Small"), ("Spelt", "Large"))]
    assert read("Date,Item,Size,Qty", rows).notes == []


# Dates in parts


@pytest.mark.parametrize(
    ("header", "pattern"),
    [
        ("Year,Month,Day", "%Y,%m,%d"),
        ("Date,Month,Yr", "%d,%b,%y"),
        ("Day of month,Month", "%d,%Y-%m"),
        ("Tag,Monat,Jahr", "%d,%m,%Y"),
    ],
)
def test_the_parts_of_a_date_are_put_together(read, header, pattern):
    sales = read(f"{header},Qty", [(day.strftime(pattern), n + 1) for n, day in enumerate(DAYS)])
    assert (sales.calendar.dates, sales.notes) == (DAYS, [])
    assert sales.products[0].sold.tolist() == list(range(1, len(DAYS) + 1))


@pytest.mark.parametrize("first", [date(2026, 11, 20), date(2027, 12, 9)])
def test_days_without_a_year_run_over_new_year_and_a_leap_day(read, first):
    rows = [(f"{first + timedelta(n):%d,%m,%a}", n + 1) for n in range(120)][::-1]
    named, unnamed = read("Day,Month,Weekday,Qty", rows), read("Day,Month,Remark,Qty", rows)
    for sales in (named, unnamed):
        assert sales.products[0].sold.tolist() == list(range(1, 121))
        assert sales.calendar.dates is None
        assert "add a column Year" in sales.notes[0]
    assert (named.calendar.first_weekday, unnamed.calendar.first_weekday) == (first.weekday(), None)


@pytest.mark.parametrize(("unit", "count"), [("month", 12), ("week", 52)])
def test_the_weeks_and_months_of_two_years_are_kept_apart(read, unit, count):
    rows = [(year, n + 1, 6) for year in (2027, 2028) for n in range(count)]
    sales = read(f"Year,{unit},Qty", rows)
    assert (sales.calendar.count, sales.calendar.time_unit) == (2 * count, unit)
    assert rates(sales) == {"": 6}


def test_a_day_of_the_month_alone_is_doubted(read):
    assert "start over" in note(read("Day,Qty", [(day.day, 5) for day in DAYS]))


def test_days_that_count_on_stay_periods(read):
    sales = read("Day,Month,Qty", [(n + 1, day.month, 5) for n, day in enumerate(DAYS)])
    assert (sales.calendar.count, sales.notes) == (len(DAYS), [])


def test_a_day_that_its_month_lacks_is_refused(read):
    with pytest.raises(InputError, match=r"row [23].*30 2 2027"):
        read("Day,Month,Year,Qty", [(27, 2, 2027, 1), (30, 2, 2027, 1)])


# Time zones


def evenings(zone="America/Denver"):
    """A sale of n units at 23:30 on the nth day, in UTC. The clocks change in between."""
    local = pd.DatetimeIndex(DAYS) + pd.Timedelta(hours=23, minutes=30)
    return list(enumerate(local.tz_localize(zone).tz_convert("UTC"), 1))


@pytest.mark.parametrize(
    ("header", "pattern"),
    [
        ("Date", "%Y-%m-%dT%H:%M:%S.000Z"),
        ("Date", "%Y-%m-%d %H:%M:%S+00:00"),
        ("Date", "%m/%d/%Y %I:%M %p UTC"),
        ("created_at_utc", "%Y-%m-%d %H:%M"),
        ("Date,Time (UTC)", "%Y-%m-%d,%H:%M:%S"),
        ("Year,Month,Day,Time", "%Y,%m,%d,%H:%MZ"),
    ],
)
def test_timestamps_in_utc_go_to_the_shops_days(read, header, pattern):
    rows = [(moment.strftime(pattern), "Rye", n) for n, moment in evenings()]
    assert "--time-zone" in note(read(f"{header},Item,Qty", rows))
    sales = read(f"{header},Item,Qty", rows, time_zone="america/denver")
    assert (sales.calendar.dates, sales.notes) == (DAYS, [])
    assert sales.products[0].sold.tolist() == [n for *_, n in rows]


@pytest.mark.parametrize("zone", ["UTC-6", "-06:00", "GMT−0600", "Etc/GMT+6"])
def test_an_offset_serves_as_a_zone(read, zone):
    rows = [(moment.tz_convert("Asia/Kolkata").isoformat(), n) for n, moment in evenings("-06:00")]
    assert read("Date,Qty", rows, time_zone=zone).calendar.dates == DAYS


@pytest.mark.parametrize("dtype", [None, object, "timestamp[us, tz=UTC][pyarrow]"])
def test_a_frames_own_timestamps_are_moved(dtype):
    frame = pd.DataFrame(evenings(), columns=["qty", "date"])
    frame = frame.astype({"date": dtype}) if dtype else frame
    assert "--time-zone" in note(read_sales(frame, Reading()))
    assert read_sales(frame, Reading(time_zone="America/Denver")).calendar.dates == DAYS


def test_a_zone_for_plain_dates_points_to_the_timestamps(read):
    rows = [(moment.date(), moment.isoformat(), "Rye", n) for n, moment in evenings()]
    sales = read("date,Stamp,Item,Qty", rows, time_zone="America/Denver")
    assert note(sales).endswith("--column date=Stamp.")


def test_timestamps_without_a_zone_move_only_if_they_are_called_utc(read):
    rows = [(f"{moment:%Y-%m-%d %H:%M}", n) for n, moment in evenings()]
    sales = read("Date,Qty", rows, time_zone="America/Denver")
    assert sales.calendar.dates[0] == DAYS[1]
    assert '--column "date=Date (UTC)"' in note(sales)
    sales = read("Date,Qty", rows, time_zone="America/Denver", columns={"date": "Date (UTC)"})
    assert sales.calendar.dates == DAYS


@pytest.mark.parametrize(
    ("time", "zone"), [("00:00:00Z", "UTC-6"), ("11:00:00Z", None), ("23:00:00-07:00", None)]
)
def test_a_zone_that_cannot_matter_is_not_asked_for(read, time, zone):
    sales = read("Date,Qty", [(f"{day}T{time}", 3) for day in DAYS], time_zone=zone)
    assert (sales.calendar.dates, sales.notes) == (DAYS, [])


@pytest.mark.parametrize("zone", ["America/Denvr", "UTC-30", "../etc", "", 6])
def test_an_unknown_zone_is_refused(zone):
    with pytest.raises(InputError, match=r"--time-zone: .* is no time zone"):
        Reading(time_zone=zone)


# Ledgers


@pytest.mark.parametrize(("every", "delivered"), [(7, 45), (1, 6), (1000, 900)])
def test_a_ledgers_sales_are_its_negative_rows(read, every, delivered):
    rows = [(day, "Rye", delivered) for day in DAYS[::every]] + [(day, "Rye", -6) for day in DAYS]
    sales = read("Date,Item,Qty", rows)
    assert rates(sales) == {"Rye": 6}
    assert "stock ledger" in note(sales)


def test_a_ledgers_waste_is_told_from_its_sales(read):
    moves = [("Delivery", 8), ("Waste", -2), ("Sale", -6)]
    rows = [(day, *move) for day in DAYS for move in moves]
    assert read("Date,Reason,Qty", rows).notes[-1].endswith("--where Reason=Sale.")
    assert rates(read("Date,Reason,Qty", rows, where={"Reason": ["sale"]})) == {"": 6}


@pytest.mark.parametrize(("returned", "is_doubted"), [(1, False), (4, True)])
def test_daily_returns_are_netted(read, returned, is_doubted):
    sales = read("Date,Qty", [(day, units) for day in DAYS for units in (10, -returned)])
    assert rates(sales) == {"": 10 - returned}
    assert any("stock ledger" in each for each in sales.notes) == is_doubted


# A column for each product


def test_a_column_for_each_product(read):
    rows = [(day, 4, 2.5, 6.5, day.year, 11, int(day == MONDAY)) for day in DAYS]
    sales = read("Date,Rye,Milk 2%,Total,Year,Temperature,Holiday", [*rows, ("Total", 560, 350)])
    assert rates(sales) == {"Rye": 4, "Milk 2%": 2.5}
    assert 'but not "Total", "Year", "Temperature"' in " ".join(sales.notes)
    assert sales.products[1].holiday.sum() == 1


def test_orders_with_a_column_for_each_product_are_added_up(read):
    rows = [(f"{day:%d,%m,%Y}", *order) for day in DAYS for order in ((2, ""), (1, ""))]
    rows += [(f"{day:%d,%m,%Y}", "", 4) for day in DAYS[70:]]
    assert rates(read("Day,Month,Year,Rye,Spelt", rows)) == {"Rye": 3, "Spelt": 2}


def test_an_empty_cell_is_unknown_where_zeros_are_written(read):
    rows = [(DAYS[0], 4, 0), (DAYS[1], "", 3), (DAYS[2], 2, 3)]
    assert rates(read("Date,Rye,Spelt", rows)) == {"Rye": 3, "Spelt": 2}


def test_shops_with_a_column_for_each_product(read):
    rows = [(day, *shop) for day in DAYS for shop in (("Quay", 4, 2), ("Mill", 9, 7))]
    assert any("--where Shop=Quay" in each for each in read("Date,Shop,Rye,Spelt", rows).notes)
    sales = read("Date,Shop,Rye,Spelt", rows, where={"Shop": ["Quay"]})
    assert rates(sales) == {"Rye": 4, "Spelt": 2}


# Codes and names


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (("Rye", "rye"), [("Rye", "0042", 6)]),
        (("", ""), [("42", "0042", 6)]),
        (("Rye", "Spelt"), [("Rye", "42", 3), ("Spelt", "0042", 3)]),
    ],
)
def test_leading_zeros_do_not_count_unless_the_names_differ(read, names, expected):
    rows = [(day, "42", names[0], 6) for day in DAYS[:70]]
    rows += [(day, "0042", names[1], 6) for day in DAYS[70:]]
    sales = read("Date,SKU,Item,Qty", rows)
    assert [(each.name, each.sku, each.sold.mean()) for each in sales.products] == expected
    assert "0042" in note(sales)


def test_a_product_has_its_commonest_name(read):
    rows = [(MONDAY, 7, "miscount", 0), *((day, 7, "Rye", 5) for day in DAYS[:3])]
    rows += [(day, 7, "", 5) for day in DAYS[3:]]
    assert rates(read("Date,SKU,Item,Qty", rows)) == {"Rye": 5}
