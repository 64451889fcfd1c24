"""The table of what combines.

A request is a set of `Choice`s. Margins, copulas and fits declare their abilities.
Whatever no row of `RULES` refuses is sound. The manual's table and the tests' sweep are
made from these rows.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from typing import Any

from .choices import Abilities, Choice, CopulaCan, FitCan, MarginCan, Rule
from .rules import RULES

__all__ = [
    "RULES",
    "Choice",
    "CopulaCan",
    "FitCan",
    "MarginCan",
    "broken_rule",
    "chosen",
    "require_sound",
]


def chosen(conditions: Mapping[Choice, object]) -> Choice:
    """The choices whose conditions hold."""
    return Choice(sum(choice.value for choice, holds in conditions.items() if holds))


@cache
def broken_rule(choices: Choice, *parts: Abilities) -> Rule | None:
    """The first rule that refuses a request. One about a part not given is skipped."""
    for rule in RULES:
        needed: Any = rule.unless
        unable = any(
            type(part) is type(needed) and needed not in part for part in parts
        )
        if rule.choices in choices and (needed is None or unable):
            return rule
    return None


def require_sound(choices: Choice, *parts: Abilities, copula: str = "") -> None:
    """Refuse an unsound request, with its cause and its remedy."""
    if (rule := broken_rule(choices, *parts)) is not None:
        raise ValueError(f"{rule.cause} {rule.remedy}".format(copula=copula))
