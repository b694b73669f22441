"""TOML, JSON and YAML files as plain data."""

from __future__ import annotations

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from invopt.errors import InputError, shown
from invopt.files.text import decode, read_bytes

DOCUMENT_SUFFIXES = (".toml", ".json", ".yaml", ".yml")
MOST_NESTING = 50
MOST_ALIASED_VALUES = 5_000_000


def read_document(
    path: Path, encoding: str | None, notes: list[str], suffix: str = ""
) -> dict[str, Any]:
    """The file's top-level table. `suffix` names its format, if its own ending does not."""
    text = re.sub("\r\n?", "\n", decode(read_bytes(path), encoding, notes))
    suffix = suffix or path.suffix.lower()
    try:
        if suffix == ".toml":
            document = tomllib.loads(text)
        else:
            document = parse_json(text) if suffix == ".json" else _parse_yaml(text)
    except RecursionError:
        raise _too_deep() from None
    except InputError:
        raise
    except ValueError as error:
        kind = suffix[1:].upper()
        raise InputError(f"it is not valid {kind}: {error}. Mend it there.") from None
    if not document:
        raise InputError("it is empty. Run invopt example for a file to start from.")
    if not isinstance(document, dict):
        raise InputError(
            f"it holds {shown(document)}, not an instance. Give formulation and parameters, "
            "or put a list under items."
        )
    return document


def parse_json(text: str) -> Any:
    """Like `json.loads`, but a key that is given twice is an error."""
    return json.loads(text, object_pairs_hook=_without_repeats)


def _without_repeats(pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    table = dict(pairs)
    if len(table) < len(pairs):
        seen = set()
        for key, _ in pairs:
            if key in seen:
                raise InputError(f"{shown(key)} is given twice. Keep one of them.")
            seen.add(key)
    return table


def _too_deep() -> InputError:
    return InputError(f"it is nested more than {MOST_NESTING} deep. An instance needs 5 levels.")


def _parse_yaml(text: str) -> Any:
    import yaml

    class Loader(yaml.SafeLoader):
        """Reads numbers as YAML 1.2 does: 1e-3 is one, while 007 and 1:30 stay text."""

        def construct_mapping(self, node: Any, deep: bool = False) -> Any:
            keys = [key.value for key, _ in node.value if isinstance(key, yaml.ScalarNode)]
            _without_repeats([(key, None) for key in keys])
            return super().construct_mapping(node, deep)

    Loader.yaml_implicit_resolvers = {
        first: [pair for pair in resolvers if not pair[0].endswith(("int", "float", "timestamp"))]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }
    whole = r"[-+]?(0|[1-9][0-9_]*)"
    decimal = rf"({whole}(\.[0-9_]*)?|[-+]?\.[0-9]+)([eE][-+]?[0-9]+)?|[-+]?\.(?i:inf|nan)"
    for tag, pattern in (("int", whole), ("float", decimal)):
        resolver = (f"tag:yaml.org,2002:{tag}", re.compile(f"^({pattern})$"))
        for first in "-+.0123456789":
            Loader.yaml_implicit_resolvers.setdefault(first, []).append(resolver)
    try:
        _check_yaml_size(yaml.parse(text, Loader))
        return yaml.load(text, Loader)
    except (yaml.YAMLError, AttributeError, KeyError, TypeError, IndexError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f" (at line {mark.line + 1}, column {mark.column + 1})" if mark else ""
        raise InputError(
            f"it is not valid YAML: {getattr(error, 'problem', error)}{place}. Mend it there."
        ) from None


def _check_yaml_size(events: Any) -> None:
    """Refuse deep nesting and "billion laughs": a few aliases that stand for billions of values."""
    import yaml

    sizes: dict[str | None, int] = {}
    opened: list[tuple[str | None, int]] = []
    count = aliased = 0
    for event in events:
        count += 1
        if isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in opened):
                raise _too_deep()
            size = sizes.get(event.anchor, 0)
            count, aliased = count + size, aliased + size
        elif isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, count))
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, first = opened.pop()
            sizes[anchor] = count - first
        if len(opened) > MOST_NESTING:
            raise _too_deep()
        if aliased > MOST_ALIASED_VALUES:
            raise InputError(
                f"its aliases stand for more than {MOST_ALIASED_VALUES:,} values. Use fewer."
            )
