"""Units as people write them: "%/year", "EUR per kg and day", "weeks"."""

from __future__ import annotations

import math
import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

TIME_UNITS = ("hour", "day", "week", "month", "year")
DAYS = {"hour": 1 / 24, "day": 1, "week": 7, "month": 365 / 12, "year": 365}
DAYS |= {"minute": 1 / 1440, "fortnight": 14, "quarter": 365 / 4}

CURRENCY = (
    r"(?:[A-Z]{0,2}\$|[€£¥₹₩₽₺₪฿₫₦₱]|USD|EUR|GBP|CHF|JPY|CNY|INR|[SND][EOK]K|PLN|zł|kr\.?|Kč|Rs\.?"
    r"|AUD|CAD|NZD|SGD|HKD|MXN|BRL|ZAR|CZK|HUF|RON|TRY|RMB|KRW|AED|KES)"
)


def _spellings(**words: str) -> dict[str, str]:
    return {word: name for name, others in words.items() for word in (name, *others.split())}


_TIMES = _spellings(
    minute="minutes mins",
    hour="hours h hr hrs stunde stunden std heure heures hora horas uur",
    day="days d tag tage tagen jour jours día días dia dias giorno giorni dag dagen",
    week="weeks w wo wk wks woche wochen semaine semaines semana semanas settimana settimane weken",
    fortnight="fortnights",
    month="months mo mth mths monat monate mois mes meses mese mesi maand maanden",
    quarter="quarters qtr",
    year="years y yr yrs annum jahr jahre an ans année années año años ano anno anni jaar",
)
_EVERY = _spellings(
    hour="hourly",
    day="daily täglich tages journalier journalière journalières quotidien quotidiennes diario "
    "diaria diarias",
    week="weekly wöchentlich hebdo hebdomadaire hebdomadaires semanal semanales settimanale",
    month="monthly monatlich monats mensuel mensuelle mensuelles mensual mensuales mensile",
    year="yearly annual annually pa jährlich jahres annuel annuelle annuelles anual anuales annuo",
)
_GOODS = _spellings(
    kg="kgs kilo kilos kilogram kilograms",
    g="gram grams",
    t="ton tons tonne tonnes",
    lb="lbs",
    l="litre litres liter liters ltr",
    ml="",
    piece="pieces pc pcs stk stück pièce pièces",
    case="cases colis caisse caisses caja cajas gebinde",
    pack="packs",
    box="boxes",
    crate="crates kiste kisten",
    carton="cartons karton kartons",
    tray="trays",
    pallet="pallets palette paletten palettes",
)
CONTAINERS = ("case", "pack", "box", "crate", "carton", "tray", "pallet")
_PER = {"/", "per", "pro", "par", "por", "je", "every"}
_NEUTRAL = re.compile(
    r"units?|unités?|items?|each|ea|pots?|bottles?|bags?|loaves|loaf|qty|orders?"
    r"|delivery|runs?|money|in|of|and|a"
)
_SCALES = re.compile(r"k|m|mio|thousands?|millions?|dozens?|cents?|ct|pence|p|¢|‰|bps?|0+s?|10+")
_TOKEN = re.compile(rf"{CURRENCY}(?![^\W\d])|[^\W\d_]+|\d+(?:\.\d+)?|[/%‰¢]")


class Period(NamedTuple):
    """The unit "per 2 weeks" has the period ("week", 2, -1)."""

    name: str
    multiple: float
    power: float


@dataclass(frozen=True)
class Unit:
    text: str = ""
    is_percent: bool = False
    periods: tuple[Period, ...] = ()
    currency: str = ""
    goods: str = ""
    """What the stock is counted in, such as "kg". It is compared, and never converted."""
    is_scaled: bool = False
    """Whether it counts in thousands, cents or the like."""
    unknown: tuple[str, ...] = ()

    @property
    def is_understood(self) -> bool:
        return not self.unknown and not self.is_scaled

    @property
    def time_power(self) -> float:
        return sum(period.power for period in self.periods)

    def factor(self, time_unit: str) -> float:
        """What a number in this unit is multiplied by to be in the time unit."""
        unit = DAYS[time_unit]
        return math.prod(math.pow(DAYS[p.name] * p.multiple / unit, p.power) for p in self.periods)


@dataclass(frozen=True, slots=True)
class Measure:
    """A number with its unit. A percentage has been divided by 100 already."""

    value: float
    unit: Unit

    def __str__(self) -> str:
        number = f"{self.value * (100 if self.unit.is_percent else 1):.15g}"
        space = "" if self.unit.text.startswith("/") else " "
        return number + space + self.unit.text


def time_unit_named(text: object) -> str | None:
    """The time unit in "Days" or "per week"."""
    periods = (unit := parse_unit(str(text))).periods
    is_plain = unit.is_understood and len(periods) == 1 and periods[0].multiple == 1
    return periods[0].name if is_plain and periods[0].name in TIME_UNITS else None


@lru_cache(maxsize=4096)
def parse_unit(text: str) -> Unit:
    """Everything after the first "/" or "per" divides."""
    plain = re.sub(r"(?i)\bp\.\s?a\b\.?", "annually", unicodedata.normalize("NFKC", text))
    tokens = _TOKEN.findall(re.sub(r"(?i)\ban? (?=hour|day|week|month|year)", "/", plain))
    periods: list[Period] = []
    goods, unknown, currency = set(), [], ""
    is_percent, is_scaled, sign, multiple = False, False, 1, 1.0
    for place, token in enumerate(tokens):
        word = token.lower()
        before, after = "".join(tokens[place - 1 : place]), "".join(tokens[place + 1 : place + 2])
        if word in _PER:
            sign = -1
        elif word in ("%", "percent", "pct", "percentage"):
            is_percent = True
        elif word in _TIMES:
            periods.append(Period(_TIMES[word], multiple, sign))
            multiple = 1
        elif word in _EVERY:
            periods.append(Period(_EVERY[word], 1, -1))
        elif word in ("2", "3") and before.lower() in _TIMES:  # As in "/day²".
            periods[-1] = periods[-1]._replace(power=periods[-1].power * int(word))
        elif word[0].isdigit() and after.lower() in _TIMES and float(word):
            multiple = float(word)
        elif re.fullmatch(rf"{CURRENCY}|(?i:eur|usd|gbp|euros?|dollars?)", token):
            currency = token
        elif word in _GOODS:
            goods.add(_GOODS[word])
        elif _SCALES.fullmatch(word) or (word[0].isdigit() and word != "1" and sign < 0):
            is_scaled = True
        elif word != "1" and not _NEUTRAL.fullmatch(word):
            unknown.append(token)
    label = goods.pop() if len(goods) == 1 else ""
    return Unit(
        text.strip(), is_percent, tuple(periods), currency, label, is_scaled, tuple(unknown)
    )
