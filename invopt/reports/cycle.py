"""The description of one item's cycle, or of its cycles over a horizon."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from invopt.modelling.vocabulary import HORIZON_TOTALS, PER_CYCLE, QUANTITIES
from invopt.problems.result import Result
from invopt.reports import common, proofs
from invopt.reports.common import Description, Origin
from invopt.reports.document import (
    Beside,
    Document,
    Heading,
    LeadText,
    Note,
    Plot,
    TextTable,
    Title,
    caveats,
)
from invopt.reports.text import capitalised, counted, number, percent
from invopt.reports.totals import NOISE, CostBreakdown, ItemRow, cost_lines
from invopt.reports.wording import Terms, full_name, tabulated

if TYPE_CHECKING:
    import pandas as pd

_POLICY = (
    "price", "packs", "order_quantity", "reorder_point", "cycles", "cycle_step", "cycle_length",
    "rented_empty_time", "production_end", "stockout_time", "production_restart",
)  # fmt: skip
_SCHEDULE_COLUMNS = (
    "cycle", "start", "packs", "order_quantity", "reorder_point", "cycle_length", "stockout_time",
    "peak_backlog",
)  # fmt: skip


@dataclass
class CycleDescription(Description):
    result: Result
    origin: Origin

    def summary(self, most_items: int | None = None) -> Document:
        result, name = self.result, full_name(self.result)
        title = f"{name} ({result.formulation})" if name else result.formulation
        document: Document = [Title(title, result.status), self._lead()]
        if result.has_plan:
            document += [policy(result), costs(result), outcomes(result)]
        document.append(common.constraints(result))
        if not is_stocked(result):
            document.append(candidates(result))
        elif result.check:
            document.append(Note([f"Case: {result.case}. {_how_checked(result)}"]))
        return [*document, schedule(result), *caveats(result.warnings)]

    def report(self) -> Document:
        result = self.result
        document: Document = [common.page_title(result, self.origin), self._lead()]
        document += caveats(result.warnings)
        details, check = [candidates(result)], []
        if is_stocked(result):
            document.append(Beside([policy(result), costs(result), schedule(result)]))
            document += self._plots()
            details.insert(0, outcomes(result))
            check = common.the_check(f"The case is: {result.case}. {_how_checked(result)}")
        return [
            *document,
            *common.what_constraints_cost(result),
            Heading("Details"),
            *details,
            *check,
            *common.inputs_of(result.instance),
        ]

    def frame(self) -> pd.DataFrame:
        return self.origin.frame_of([self.result])

    def cost_breakdown(self) -> CostBreakdown:
        return common.cost_breakdown_of(self.result, Terms.of_cycles(self.result))

    def plot(self, kind: str) -> Plot:
        return Plot(kind, self.result)

    def as_row(self) -> ItemRow:
        result = self.result
        # Money is a total over the horizon, if there is one, and otherwise a rate already.
        horizon = sum(cycle["cycle_length"] for cycle in result.schedule)
        to_rate = 1 / horizon if result.schedule else 1
        terms = Terms.of_cycles(result)
        return ItemRow(result, terms, result.values, to_rate, lambda: [recommendation(result)])

    def _lead(self) -> LeadText:
        return LeadText([recommendation(self.result), *proofs.of_item(self.result)])

    def _plots(self) -> Document:
        from invopt.studies.landscape import free_decisions

        kinds = ["stock", "costs"]
        if free_decisions(self.result):
            kinds.append("contours")
        if self.result.schedule:
            kinds.append("cycles")
        return [Heading("Plots"), *(Plot(kind, self.result) for kind in kinds)]


def is_stocked(result: Result) -> bool:
    return result.has_plan and bool(result.values["orders_per_time"])


def recommendation(result: Result) -> str:
    """The policy in plain words."""
    if not result.has_plan:
        return result.message
    terms, values = Terms.of_cycles(result), result.values
    money = f"The {terms.goal} is {terms.amount('objective', values['objective'])}."
    if not is_stocked(result):
        return " ".join(filter(None, ["Order none.", result.message, money]))
    sentences = [_what_to_order(result, terms)]
    if values.get("written_off"):
        left = terms.amount("written_off", values["written_off"])
        if result.schedule:
            left = f"at most {left}"
        sentences.append(f"Of each order, {left} are left over.")
    if values["fill_rate"] < 0.9995:
        sentences.append(f"Stock serves {percent(values['fill_rate'])} of demand at once.")
    sentences.append(money)
    if result.current:
        sentences.append(_against_today(result, terms))
    return " ".join(sentences)


def _what_to_order(result: Result, terms: Terms) -> str:
    values = result.values
    if result.schedule:
        text = f"Place {counted(len(result.schedule), 'order')} of {order_size(result)}"
    else:
        verb = "Make" if "production_end" in values else "Order"
        text = f"{verb} {order_size(result)} {_every(terms, values['cycle_length'])}"
        if "reorder_point" in values:
            text += f", {_when(terms, values['reorder_point'])}"
    if "price" in values:
        text += f", and sell at {terms.amount('price', values['price'])}"
    return f"{text}."


def order_size(result: Result) -> str:
    """Such as "56 packs (672 units)", or over a horizon "296 to 563 units"."""
    terms, cycles = Terms.of_cycles(result), result.schedule or [result.values]

    def span(name: str, noun: str) -> str:
        ordered = sorted(cycles, key=lambda cycle: cycle[name])
        ends = dict.fromkeys(terms.figure_in(ordered[end], name) for end in (0, -1))
        return counted(" to ".join(ends), noun)

    units = span("order_quantity", "unit")
    return f"{span('packs', 'pack')} ({units})" if "packs" in cycles[0] else units


def _every(terms: Terms, cycle_length: float) -> str:
    return f"every {terms.amount('cycle_length', cycle_length).removeprefix('1 ')}"


def _when(terms: Terms, reorder_point: float) -> str:
    level = terms.figure("reorder_point", abs(reorder_point))
    if reorder_point < 0:
        return f"when the backlog, less what is on order, reaches {level}"
    return f"when stock on hand and on order falls to {level}"


def saving_of(result: Result) -> float:
    """The saving against today's policy, or 0 if it is only the solver's noise."""
    saving = result.current["saving"]
    return saving if abs(saving) > NOISE * abs(result.current["objective"]) else 0.0


def _against_today(result: Result, terms: Terms) -> str:
    current, saving = result.current, saving_of(result)
    size = terms.amount("order_quantity", current["order_quantity"])
    today = f"{size} {_every(terms, current['cycle_length'])}"
    if not saving:
        return f"Today's {today} is as good."
    gain = terms.amount("saving", abs(saving))
    if saving < 0:
        return f"Today's {today} is better by {gain}, but breaks a limit."
    if current["objective"]:
        gain += f" ({percent(saving / abs(current['objective']))})"
    return f"Against today's {today}, that {'gains' if terms.goal == 'profit' else 'saves'} {gain}."


def _how_checked(result: Result) -> str:
    deviation = max(result.check["deviation"], 1e-15)
    return f"Checked by {result.check['method']}, to within {deviation:.0e}."


def policy(result: Result) -> TextTable:
    """The decisions."""
    values = result.values
    names = [name for name in (*_POLICY, *_own_decisions(result)) if name in values]
    if values["stockout_time"] == values["cycle_length"] or result.schedule:
        names.remove("stockout_time")
    return _quantities("Policy", result, names)


def outcomes(result: Result) -> TextTable:
    """What follows from the decisions, where it is not 0."""
    hidden = {"objective", *_POLICY, *_own_decisions(result)}
    if "price" not in result.values:
        hidden.add("profit_rate")
    names = [name for name, value in result.values.items() if value and name not in hidden]
    return _quantities("Outcome", result, names)


def _own_decisions(result: Result) -> list[str]:
    """The user's own decisions: whatever is not `known`. List a new built-in figure there."""
    known = {"written_off", *_POLICY, *QUANTITIES, *HORIZON_TOTALS}
    return [name for name in result.values if name not in known]


def _quantities(title: str, result: Result, names: Iterable[str]) -> TextTable:
    """A row for each name: its label, its figure and its unit."""
    terms, rows = Terms.of_cycles(result), []
    for name in names:
        label = capitalised(terms.label(name))
        if terms.has_horizon and name in (*PER_CYCLE, "packs", "reorder_point"):
            label += " (largest)"
        figure = terms.figure_in(result.values, name)
        unit = terms.unit_after(figure, name) + terms.aside(name, result.values[name])
        rows.append((label, figure, unit))
    return TextTable(title, (), rows, [1])


def costs(result: Result) -> TextTable:
    terms = Terms.of_cycles(result)
    lines = [*cost_lines(result).labelled(terms), ("Total", sum(result.costs.values()))]
    rows = [(label, terms.figure("cost", cost)) for label, cost in lines]
    return TextTable(f"Costs ({terms.unit('cost')})", (), rows, [1])


def schedule(result: Result) -> TextTable:
    """A row for each cycle of a horizon."""
    has_backlog = any(cycle["peak_backlog"] for cycle in result.schedule)
    runs_out = any(cycle["stockout_time"] != cycle["cycle_length"] for cycle in result.schedule)
    says_something = {"peak_backlog": has_backlog, "stockout_time": runs_out}
    names = [name for name in _SCHEDULE_COLUMNS if says_something.get(name, True)]
    terms = Terms.of_cycles(result)
    return tabulated("Schedule", {}, [(terms, cycle) for cycle in result.schedule], names)


def candidates(result: Result) -> TextTable:
    """The discrete choices that were tried, and how each ended."""

    def label(entry: Mapping[str, Any]) -> str:
        extras = [f"{key} {number(entry[key])}" for key in ("price", "packs") if key in entry]
        return "; ".join([entry["case"], *extras])

    rows = [  # Unrounded, because candidates can differ by less than a cent.
        (label(each), each["status"], number(each["objective"], 8)) for each in result.candidates
    ]
    header = ("Choice", "How it ended", Terms.of_cycles(result).heading("objective"))
    return TextTable("Candidates", header, rows, [2])
