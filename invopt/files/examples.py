"""The instances that ship with the package."""

from __future__ import annotations

from importlib.resources import files
from pathlib import Path

from invopt.errors import InputError, did_you_mean


def folder() -> Path:
    """Where they are installed."""
    return Path(str(files("invopt_instances")))


def examples() -> dict[str, Path]:
    """Their paths by name. A table keeps its ending, because a portfolio refers to it by that."""
    paths = sorted([*folder().glob("*.toml"), *folder().glob("*.csv")])
    return {path.name.removesuffix(".toml"): path for path in paths}


def example_path(name: str) -> Path:
    known = examples()
    for key in (name.removesuffix(".toml"), f"{name}.csv"):
        if key in known:
            return known[key]
    advice = did_you_mean(name, known, "Run invopt example for the list.")
    raise InputError(f'there is no example "{name}". {advice}')


def summary_of(path: Path) -> str:
    """An instance file's first comment."""
    first = path.read_text(encoding="utf-8").partition("\n")[0]
    return first[2:] if first.startswith("# ") else "A made-up table of items, one on each row."
