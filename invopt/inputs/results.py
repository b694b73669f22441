"""Results as rows of a table, and result files read back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from invopt.errors import InputError
from invopt.files.documents import read_document
from invopt.inputs.earlier_plans import ESTIMATED, FIGURES, FIXED, OF_RULES
from invopt.inputs.instances import check_format
from invopt.inputs.parameters import all_parameters
from invopt.modelling.vocabulary import OF_DATED_PLAN, QUANTITIES
from invopt.problems.result import PortfolioResult, Result, late_order

if TYPE_CHECKING:
    import pandas as pd

    from invopt.inputs.products.table import Table

SOLVED = ("optimal", "feasible")
_LEADING = ["status", "objective", *QUANTITIES]
_PER_PERIOD, _IN_ALL = "expected per period", "total over the plan"
_TRAILING = ["case", "message", "warnings"]


def load_result(path: str | Path) -> Result | PortfolioResult | list[Result]:
    """Open a JSON file that `invopt solve` wrote. That of a table gives a list."""
    try:
        document = read_document(Path(path), None, [])
        check_format(document)
        if "items" not in document:
            return result_from_dict(document)
        items = [result_from_dict(item) for item in document["items"]]
        if "status" not in document:
            return items
        return PortfolioResult(**{**_without_format(document), "items": items})
    except InputError as error:
        raise error.within(path) from None
    except (TypeError, AttributeError):
        raise InputError(f"{path}: it is not a result. Write one with invopt solve -o.") from None


def _without_format(document: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in document.items() if key != "format"}


def result_from_dict(document: Mapping[str, Any]) -> Result:
    return Result(**_without_format(document))


def expected_figures(result: Result) -> dict[str, float]:
    """A reorder rule's main figures, each with the two ends of its interval."""
    if not result.intervals:
        return {}
    values = {**result.values, "waste_units": result.waste.get("units", 0.0)}
    figures: dict[str, float] = {}
    for name in ESTIMATED:
        low, high = result.intervals[name]
        figures |= {name: values[name], f"{name}_low": low, f"{name}_high": high}
    return figures


def _arrivals(result: Result) -> str:
    """A dated plan's orders in one cell, as in "2027-01-04: 12; 2027-01-06: 18"."""
    rows = [(each["date"] or each["period"], each["order_quantity"]) for each in result.schedule]
    rows.append((f"after {rows[-1][0]}", late_order(result)))
    return "; ".join(f"{when}: {units:.6g}" for when, units in rows if units)


def result_row(result: Result) -> dict[str, Any]:
    """A result's figures, by the headings of their columns."""
    row: dict[str, Any] = {"status": result.status, "objective": result.objective, **result.values}
    for name, entry in result.constraints.items():
        row[f"slack[{name}]"], row[f"shadow_price[{name}]"] = entry["slack"], entry["shadow_price"]
    if result.has_plan:
        row["waste_units"] = result.waste.get("units", 0.0)
        row["waste_cost"] = result.waste.get("cost", 0.0)
    if "order_today" in result.values:
        row["arrivals"] = _arrivals(result)
        row |= expected_figures(result)
    if "longest_cycle" in result.proof:
        row |= {
            f"proof_{name}": result.proof[name] for name in ("status", "bound", "longest_cycle")
        }
    if result.current:
        row["saving"] = result.current["saving"]
    if "every" in result.delivery:
        every = row["joins_every"] = result.delivery["every"]
        row["delivery_cycle"] = result.values["cycle_length"] / every if every else None
    row["case"], row["message"] = result.case or "", result.message
    row["warnings"] = " ".join(result.warnings)
    return row


def result_frame(results: Sequence[Result], index: Sequence[int] | None = None) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame([result_row(result) for result in results], index=index)


def arranged(frame: pd.DataFrame) -> pd.DataFrame:
    """The result columns in their usual order. Only the price is left out where nothing has one."""
    leading = list(dict.fromkeys(name for name in _LEADING if name != "price" or name in frame))
    if "order_today" in frame:
        leading = ["status", "objective", "order_today", "arrivals"]
    if "objective_low" in frame:
        basis = frame["objective_low"].notna().map({True: _PER_PERIOD, False: _IN_ALL})
        frame = frame.assign(basis=basis.where(frame["status"].isin(SOLVED)))
        leading = ["status", "objective", "basis", "order_today", "safety_stock", "arrivals"]
    middle = [name for name in frame if name not in leading + _TRAILING]
    last = (*(OF_DATED_PLAN if "basis" in leading else ()), *FIGURES, *OF_RULES)
    middle.sort(key=lambda name: last.index(name) if name in last else -1)
    return frame.reindex(columns=leading + middle + _TRAILING).astype({"objective": float})


def named_frame(results: Sequence[Result]) -> pd.DataFrame:
    """The results of items that came from no table, each led by its name and its formulation."""
    frame = arranged(result_frame(results))
    frame.insert(0, "name", [result.name for result in results])
    frame.insert(1, "formulation", [result.formulation for result in results])
    return frame


def joined(table: Table, parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The table's own columns, then the results. A decision's column holds the value chosen."""
    import pandas as pd

    filled = [part for part in parts if len(part)] or [pd.DataFrame()]
    results = arranged(pd.concat(filled).sort_index().reset_index(drop=True))
    results = results.drop(columns=list(table.kind.repeated_in_results), errors="ignore")
    own: dict[str, Any] = {}
    fixed = {name: cells for name, cells in table.parameters.items() if name in table.decisions}
    for title, cells, typed in table.columns:
        if title in table.decisions and (typed is None or title not in all_parameters()):
            cells = fixed[title] = cells if typed is None else fixed.get(title, cells)
            # A list of times, or a cell that is no number, has no place among the results.
            if all(cell is None or type(cell) in (int, float) for cell in cells):
                given = pd.Series(cells, dtype=float)
                results[title] = results[title].fillna(given) if title in results else given
                continue
        if title in (*FIGURES, *OF_RULES):
            results = results.rename(columns={title: f"planned_{title}"})
        while title in results or title in own or title == FIXED:
            title = f"input_{title}"
        own[title] = pd.Series(cells, dtype=_exact_type(cells))
    results[FIXED] = _names_of_filled(fixed) if fixed else ""
    last = [FIXED, *_TRAILING]
    results = results[[*(name for name in results if name not in last), *last]]
    return pd.concat([pd.DataFrame(own, index=results.index), results], axis=1)


def _names_of_filled(columns: Mapping[str, Sequence[Any]]) -> list[str]:
    """For each row, the names of the columns in which it has a value."""
    return [
        "; ".join(name for name, cell in zip(columns, row, strict=True) if cell is not None)
        for row in zip(*columns.values(), strict=True)
    ]


def _exact_type(cells: Sequence[Any]) -> str | None:
    """The dtype that keeps whole numbers exact. Left to itself, pandas rounds long codes."""
    kinds = set(map(type, cells))
    if int not in kinds:
        return None
    if max(abs(cell) for cell in cells if type(cell) is int) >= 2**53:
        return "object"
    return "Int64" if kinds == {int, type(None)} else None
