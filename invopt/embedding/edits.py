"""Refuses a block that was changed behind invopt's back, which it would solve or check wrongly."""

from __future__ import annotations

import math
from typing import Any

import pyomo.environ as pyo

from invopt.embedding.contents import Choice, Embedded
from invopt.engines.from_pyomo import Translator
from invopt.errors import InputError
from invopt.numerics import NOISE

_SCALING = (
    "With core.scale_model, give rename=False, and scale nothing that a block holds or takes."
)


def refuse_edits(block: Any, about: Embedded) -> None:
    if any(block.component(name) is None for name in about.quantities):
        raise InputError(f"{block.name}: its variables were renamed or deleted. {_SCALING}")
    for name, number in block.numbers.items():
        if number.value != about.scales[name]:
            raise InputError(
                f'{block.name}.numbers["{name}"] was changed, which the block cannot follow. '
                f"Give it a mutable Param instead, as in invopt.block(item, {name}=model.value)."
            )
    for choice in about.choices:
        links = choice.holder.links.values()
        if [id(link.expr) for link in links] != list(map(id, choice.links)):
            _compare_links(block, choice)


def _compare_links(block: Any, choice: Choice) -> None:
    """A transformation may rewrite them and leave their meaning, so they are tried at a point."""

    def anywhere(leaf: Any) -> float:
        is_free = leaf.is_variable_type() and not leaf.fixed
        return float((leaf.value or 1) * 1.01 if is_free else pyo.value(leaf))

    value_of = Translator(anywhere)
    for ((name, _), link), built in zip(choice.holder.links.items(), choice.links, strict=False):
        now, before = (
            [float(value_of(side)) for side in relation.args] for relation in (link.expr, built)
        )
        gap, size = abs(now[0] - now[1]) - abs(before[0] - before[1]), sum(map(abs, before))
        if math.isfinite(size) and not abs(gap) <= NOISE * size:
            raise InputError(
                f"{block.name}.{name}: the constraint that defines it was changed. {_SCALING}"
            )
    if len(choice.holder.links) != len(choice.links):
        raise InputError(f"{choice.holder.links.name} was changed. Build the block again.")
