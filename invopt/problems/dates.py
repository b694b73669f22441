"""Dates, weekdays and lots of stock, as people type them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import date, datetime, timedelta
from numbers import Real
from typing import Any, Literal, get_args

from invopt.errors import did_you_mean, shown
from invopt.modelling.period_dates import end_of_month

WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_DAY_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_MONTHS = (
    "january", "february", "march", "april", "may", "june", "july", "august", "september",
    "october", "november", "december",
)  # fmt: skip
_LOT_KEYS = ("quantity", "expires", "arrives")
_BETWEEN_DATES = re.compile(r"[;|\n]|\sand\s|(?<![^\W\d]),(?!\s*\d{4}\b(?![-/.]))")
"""The commas of "Fri, March 26, 2027" are within a date."""
_THROUGH = re.compile(r"(?i)\s(?:to|until|through|bis|-)\s|[–—]|\.\.")
_LONGEST_CLOSURE = 366

WORKING_DAYS = r"(?:working|business|work)[\s_-]?days?|(?:werk|arbeits)tage?|jours?[\s_]ouvrés?"

DateOrder = Literal["day first", "month first"]


class AmbiguousDateError(ValueError):
    pass


def date_in(value: Any, order: DateOrder | None = None) -> date:
    """Raises ValueError with the cause. `order` settles a date like 03/04/2027."""
    if isinstance(value, date):
        return value.date() if isinstance(value, datetime) else value
    text = re.sub(r"[T ]\d\d?:\d\d.*$", "", value.strip()) if isinstance(value, str) else ""
    words = [w for w in re.findall(r"[^\W\d_]{3,}", text.lower()) if _place(w, _DAY_NAMES) is None]
    numbers = re.findall(r"\d+", text)
    if re.fullmatch(r"\d{8}", text):
        numbers = [text[:4], text[4:6], text[6:]]
    if len(words) == 1 and len(numbers) == 2 and (named := _place(words[0], _MONTHS)) is not None:
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        numbers = [year.rjust(4, "0"), str(named + 1), day]
    elif words or len(numbers) != 3:
        raise ValueError("is not a date with its day, month and year")
    if len(numbers[0]) == 4:
        readings = [numbers]
    else:
        first, second, year = numbers
        order = order or ("day first" if "." in text else None)
        readings = []
        if order != "month first":
            readings.append([year, second, first])
        if order != "day first":
            readings.append([year, first, second])
    dates = set(filter(None, map(_date, readings)))
    weekdays = {_place(word, _DAY_NAMES) for word in re.findall(r"[^\W\d_]{3,}", text.lower())}
    if dates and weekdays - {None}:
        if not (fitting := {each for each in dates if each.weekday() in weekdays}):
            raise ValueError(f"names the wrong weekday: that is a {min(dates):%A}")
        dates = fitting
    if len(dates) > 1:
        both = " or ".join(f"{each.day} {each:%B}" for each in sorted(dates))
        raise AmbiguousDateError(f"could be {both}")
    if not dates:
        raise ValueError("is not a day of the calendar")
    return dates.pop()


def _place(word: str, names: tuple[str, ...]) -> int | None:
    found = [place for place, name in enumerate(names) if name.startswith(word)]
    return found[0] if len(found) == 1 else None


def _date(parts: list[str]) -> date | None:
    try:
        year, month, day = map(int, parts)
        return date(year + 2000 if year < 100 else year, month, day)
    except (ValueError, OverflowError):
        return None


def month_end_in(value: Any, *, has_short_year: bool = False) -> date | None:
    """The last day of a month like 2028-04, 04/2028 or Apr 2028; or with a short year, Apr-28."""
    year = r"\d\d" if has_short_year else r"\d{4}"
    text = value.strip().lower() if isinstance(value, str) else ""
    found = re.fullmatch(rf"(?P<month>\d\d?|[a-z]{{3,}})[-/. ']+(?P<year>{year})", text)
    found = found or re.fullmatch(r"(?P<year>\d{4})[-/. ](?P<month>\d\d?|[a-z]{3,})", text)
    if not found:
        return None
    named = _place(found["month"], _MONTHS)
    first = _date([found["year"], found["month"] if named is None else str(named + 1), "1"])
    return first and end_of_month(first)


def checked_date(value: Any) -> str:
    return date_in(value).isoformat()


def with_today(given: Mapping[str, Any], today: date) -> Mapping[str, Any]:
    """The parameters, with this date in place of start = "today"."""
    return {**given, "start": today.isoformat()} if _is_today(given.get("start")) else given


def _is_today(value: Any) -> bool:
    return isinstance(value, str) and value.strip().lower() == "today"


def checked_start(value: Any) -> str:
    return checked_date(date.today() if _is_today(value) else value)


def checked_dates(value: Any) -> list[str]:
    """Every day of a list, or of text like "2027-01-01; 2027-03-26 to 2027-03-29"."""
    spans: list[list[Any]] = []
    for entry in value if isinstance(value, list | tuple | set) else [value]:
        if isinstance(entry, str):
            parts = _BETWEEN_DATES.split(re.sub(r"""[]["']""", "", entry))
            spans += (_THROUGH.split(part) for part in parts if part.strip(" \r-–—"))
        else:
            spans.append([entry])
    try:
        return _days_of(spans, None)
    except AmbiguousDateError:  # Another of the dates may fit only one order.
        readings = []
        for order in get_args(DateOrder):
            with suppress(ValueError):
                readings.append(_days_of(spans, order))
        if len(readings) != 1:
            raise
        return readings[0]


def _days_of(spans: list[list[Any]], order: DateOrder | None) -> list[str]:
    """Each span is one date, or the two ends of a range."""
    days: set[date] = set()
    for span in spans:
        ends = []
        for end in span:
            try:
                ends.append(date_in(end, order))
            except ValueError as error:
                raise type(error)(f"has {shown(str(end).strip())}, which {error}") from None
        length = (ends[-1] - ends[0]).days + 1
        if len(ends) > 2 or not 0 < length <= _LONGEST_CLOSURE:
            named = " to ".join(map(str, ends))
            raise ValueError(f"has {named}, which is no range that runs forward for up to a year")
        days.update(ends[0] + timedelta(day) for day in range(length))
    return [day.isoformat() for day in sorted(days)]


def working_days_in(value: Any) -> float | None:
    """The 2 of "2 working days". None for anything else."""
    if not isinstance(value, str):
        return None
    found = re.fullmatch(rf"(?i)\s*([0-9]{{1,3}}(?:\.[0-9]+)?)\s*(?:{WORKING_DAYS})\s*", value)
    return float(found[1]) if found else None


def checked_weekdays(value: Any) -> list[str]:
    """From a list, or from text like "Mon, Thu" or "Mon-Fri"."""
    days: set[int] = set()
    text = ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    for part in re.split(r"[\s,;/&+]+", re.sub(r"\s*[-–]\s*", "-", text.lower().replace(".", ""))):
        ends = [_place(word, _DAY_NAMES) if len(word) > 1 else None for word in part.split("-")]
        if part == "daily":
            days.update(range(7))
        elif ends[0] is not None and ends[-1] is not None and len(ends) <= 2:
            days.update((ends[0] + k) % 7 for k in range((ends[-1] - ends[0]) % 7 + 1))
        elif part not in ("", "and"):
            raise ValueError(f'has "{part}", which is no weekday')
    if not days:
        raise ValueError("names no weekday")
    return [WEEKDAYS[day] for day in sorted(days)]


def checked_lots(value: Any) -> list[dict[str, Any]]:
    """A plain number is one lot without a date. A period stays a number, and a date is ISO text."""
    entries = value if isinstance(value, list | tuple) else [value]
    lots = [each if isinstance(each, Mapping) else {"quantity": each} for each in entries]
    return [_checked_lot(lot, f"has a lot {place}") for place, lot in enumerate(lots, 1)]


def _checked_lot(lot: Mapping[str, Any], place: str) -> dict[str, Any]:
    for key in lot.keys() - _LOT_KEYS:
        raise ValueError(
            f"{place} with the unknown key {shown(key)}. {did_you_mean(key, _LOT_KEYS)}".rstrip(
                "?. "
            )
        )
    quantity = lot.get("quantity")
    if not _is_real(quantity) or not 0 <= quantity < 1e30:  # type: ignore[operator]
        raise ValueError(f"{place} whose quantity, {shown(quantity)}, is no number of 0 or more")
    checked: dict[str, Any] = {"quantity": float(quantity)}  # type: ignore[arg-type]
    for key in _LOT_KEYS[1:]:
        if (moment := lot.get(key)) is None:
            continue
        if key == "expires" and (month_end := month_end_in(moment)):
            checked[key] = month_end.isoformat()
            continue
        try:
            if _is_real(moment) and (moment % 1 or abs(moment) > 1e4):
                raise ValueError("is no period's number")
            checked[key] = int(moment) if _is_real(moment) else checked_date(moment)
        except ValueError as error:
            raise ValueError(f"{place} whose {key}, {shown(moment)}, {error}") from None
    return checked


def _is_real(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
