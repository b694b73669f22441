"""A dated item's days for orders and deliveries: their faults, and the calendar that they make."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from datetime import date
from typing import Any

from invopt.errors import InputError
from invopt.modelling.deliveries import DeliveryCalendar
from invopt.problems.dates import WEEKDAYS, working_days_in

_BY_DAY = {"delivery_days": "weekdays", "order_days": "weekdays", "closed_dates": "single days"}
_SHORTEST_WORKING_WEEK = 5


def counts_working_days(given: Mapping[str, Any]) -> bool:
    return working_days_in(given.get("lead_time")) is not None


def with_plain_lead_time(given: Mapping[str, Any]) -> Mapping[str, Any]:
    """The parameters, with 2 in place of "2 working days"."""
    days = working_days_in(given.get("lead_time"))
    return given if days is None else {**given, "lead_time": days}


def calendar_faults(given: Mapping[str, Any]) -> Iterator[str]:
    if counts_working_days(given) and "start" not in given:
        yield "lead_time: working days need start. Give that too, or a plain number of periods."
    if given.get("time_unit", "day") == "day":
        return
    for name, what in _BY_DAY.items():
        if name in given:
            yield f"{name}: {what} need periods of one day. Leave them out."
    if counts_working_days(given):
        yield "lead_time: working days need periods of one day. Give a plain number of periods."


def calendar_of(stated: Mapping[str, Any], lead_time: int) -> DeliveryCalendar:
    if "start" not in stated:
        return DeliveryCalendar(lead_time)
    start, closed = date.fromisoformat(stated["start"]), stated.get("closed_dates", ())
    return DeliveryCalendar(
        lead_time,
        counts_working_days(stated),
        first_weekday=start.weekday(),
        order_days=frozenset(map(WEEKDAYS.index, stated.get("order_days", WEEKDAYS))),
        delivery_days=frozenset(map(WEEKDAYS.index, stated.get("delivery_days", WEEKDAYS))),
        closed=frozenset(1 + (date.fromisoformat(day) - start).days for day in closed),
    )


def calendar_notes(stated: Mapping[str, Any]) -> Iterator[str]:
    """A warning where the working days are not what people usually mean by them."""
    if not counts_working_days(stated):
        return
    if "order_days" not in stated:
        yield (
            "Without order_days, lead_time counts Saturday and Sunday as working days too. "
            'Give order_days, such as "Mon-Fri".'
        )
    elif len(stated["order_days"]) < _SHORTEST_WORKING_WEEK:
        yield (
            f"lead_time counts only the order_days, {', '.join(stated['order_days'])}, as working "
            "days. If the others count too, give a plain number of days."
        )


def supplier_calendar(given: Mapping[str, Any], terms: Mapping[str, Any]) -> dict[str, Any]:
    """What an item takes from its supplier's terms.

    That is the lead time unless it has its own, the weekdays that suit both, and the closed dates
    of either.
    """
    taken = {name: terms[name] for name in ("lead_time", *_BY_DAY) if name in terms}
    if "lead_time" in given:
        taken.pop("lead_time", None)
    for name, does in (("delivery_days", "comes"), ("order_days", "takes orders")):
        if name in terms and name in given:
            taken[name] = [day for day in given[name] if day in terms[name]]
            if not taken[name]:
                raise InputError(f"{name}: its supplier {does} on none of these. Change them.")
    if "closed_dates" in terms:
        taken["closed_dates"] = [*terms["closed_dates"], *given.get("closed_dates", ())]
    return taken
