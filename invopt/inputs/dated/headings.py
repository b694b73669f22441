"""What the columns of a forecast and of a stock list are usually called."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from invopt.tables.headers import ON_HAND, key_of, split_brackets
from invopt.tables.layout import Headings
from invopt.tables.meanings import label_rank
from invopt.tables.moments import is_moment
from invopt.tables.reading import Reading

KEYS = ("name", "sku")
_AMOUNT = "quantity|qty|units|menge|anzahl|quantit[ée]|cantidad|aantal"
_DEMAND = "demand|forecast|fcst|bedarf|prognose|nachfrage|pr[ée]vision|demande|demanda"
_SD = (
    "sd|std|st_?dev|std_?dev(iation)?|sigma|σ|standard_(deviation|dev)|standardabweichung"
    "|[ée]cart_type"
)
_DATE = "(_(date|on|at))?"

ROLES = {
    "forecast": {
        "date": (
            "date|datum|fecha|ds|(forecast|sales|demand)_date|week_(start(ing)?|commencing|of)",
            "period|periode",
            "day|week|month|tag|woche|jour|semaine",
        ),
        "demand": (
            f"((daily|weekly|monthly|expected|sales)_)?({_DEMAND})(_({_DEMAND}|{_AMOUNT}|sales))?"
            "(_(per_)?(day|week|month))?|yhat|(expected|predicted)_(sales|units)",
            f"{_AMOUNT}|sales|absatz|ventes|ventas",
        ),
        "demand_sd": (f"(({_DEMAND}|yhat|sales)_)?({_SD})(_(of_)?({_DEMAND}))?",),
    },
    "stock": {
        "quantity": (_AMOUNT, ON_HAND),
        "expires": (
            f"(expires|expiry|expiration|exp|use_by|best_before|sell_by){_DATE}|bbd|bbe|mhd|dlc|tht"
            "|ablaufdatum|caducidad",
        ),
        "arrives": (
            f"(arrives|arrival|arriving|arrived|delivery|due|received){_DATE}|eta|lieferdatum",
        ),
    },
}
"""For each table, the usual headings of its other columns, the most telling first."""


def rank_of(kind: str, role: str, title: str) -> int | None:
    """How usual a heading is for a role: 0 is the word itself."""
    if role in KEYS:
        return label_rank(role, title)
    key, usual = key_of(split_brackets(title)[0]), (role, *ROLES[kind][role])
    return next((rank for rank, each in enumerate(usual) if re.fullmatch(each, key)), None)


class DatedHeadings(Headings):
    def __init__(self, kind: str, reading: Reading) -> None:
        super().__init__(reading)
        self._kind = kind

    def _usual(self, title: str) -> str | None:
        roles = (*KEYS, *ROLES[self._kind])
        return next((r for r in roles if rank_of(self._kind, r, title) is not None), None)

    def __call__(self, row: Sequence[Any]) -> int:
        """Beside the heading of the products, a run of dates counts as one more."""
        found = set(map(self.meaning, row[:2000])) - {None}
        is_wide = self._kind == "forecast" and len(found) == 1 and not found.isdisjoint(KEYS)
        return len(found) + (is_wide and sum(map(is_moment, row[:20])) > 1)
