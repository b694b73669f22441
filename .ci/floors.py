"""Prints each of the users' requirements in pyproject.toml, pinned to its lowest version."""

import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
for line in project["dependencies"] + project["optional-dependencies"]["dask"]:
    requirement = Requirement(line)
    floors = [bound.version for bound in requirement.specifier if bound.operator in (">=", "==")]
    if not floors:
        raise SystemExit(f"pyproject.toml: {requirement.name} has no floor. Give one with >=.")
    requirement.specifier = SpecifierSet(f"=={floors[0]}")
    print(requirement)
