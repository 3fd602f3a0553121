"""What reading one kind of region gives."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from simconf.estimands.target import Target
from simconf.regions.parts.protocol import Part


class Reading(NamedTuple):
    """The parts that the user's region has: `joint` ones, and one for each variable named.

    The variables that they leave out follow ``others``.
    """

    joint: Sequence[Part] = ()
    named: Mapping[str, Part] = {}


class Kind(NamedTuple):
    """How a kind of region is written, how to tell one, and how to read it for a target."""

    written: str
    matches: Callable[[Any], bool]
    read: Callable[[Any, Target, str], Reading]


def numeric_variables(target: Target) -> list[str]:
    variables = target.model.design.variables
    return [name for name in target.variables if variables[name].choices is None]
