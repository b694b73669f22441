"""Sales records as each product's figures on one calendar."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from datetime import date

from invopt.numerics import Array
from invopt.problems.dates import WEEKDAYS

_SERIES = (
    "sold",
    "is_open",
    "sold_out",
    "price",
    "stock",
    "spoiled",
    "order_quantity",
    "holiday",
    "promotion",
)


@dataclass(frozen=True)
class Calendar:
    """The periods that the records span. They count from 0."""

    count: int
    dates: list[date] | None = None
    """For each period, if the records have dates."""
    time_unit: str | None = None
    first_weekday: int | None = None
    """Monday is 0. None unless the periods are days whose weekdays are known."""

    def label(self, period: int) -> str:
        """The period's date, or else its weekday, or else its number from 1."""
        if self.dates:
            return self.dates[period].isoformat()
        if self.first_weekday is not None:
            return WEEKDAYS[(self.first_weekday + period) % 7]
        return str(period + 1)


@dataclass(frozen=True)
class History:
    """One product. Each array has an entry for each period, and is None without its column."""

    name: str
    sold: Array
    """NaN where the shop was closed, or the figure is missing."""
    is_open: Array
    first_weekday: int | None = None
    """As in the calendar."""
    sku: str = ""
    sold_out: Array | None = None
    price: Array | None = None
    """The mean price paid. Like the next three, it is NaN where no row gives it."""
    stock: Array | None = None
    spoiled: Array | None = None
    order_quantity: Array | None = None
    holiday: Array | None = None
    promotion: Array | None = None
    """Whether its rows mark the period as one."""
    doubts: tuple[str, ...] = ()
    """What in its records may mislead an estimate."""

    def before(self, period: int) -> History:
        """The first so many periods."""
        series = {name: getattr(self, name) for name in _SERIES}
        return replace(self, **{k: v[:period] for k, v in series.items() if v is not None})


@dataclass(frozen=True)
class Sales:
    """All the products of one set of records."""

    products: list[History]
    """In the order of their first rows. Records without names are one product, called ""."""
    calendar: Calendar
    rows: int
    account: list[str] = field(default_factory=list)
    """What was read."""
    notes: list[str] = field(default_factory=list)
    """What may have been meant otherwise."""
    has_rows: Array | None = None
    """If the records have dates, whether each period has a row."""

    @property
    def is_week_of_means(self) -> bool:
        """Whether there is only a figure for each weekday's name."""
        calendar = self.calendar
        return calendar.first_weekday is not None and not calendar.dates and calendar.count == 7
