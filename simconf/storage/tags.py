"""The tags that stand for classes in a pickle."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

_Class = TypeVar("_Class", bound=type)
CLASSES: dict[str, type] = {}
TAGS: dict[type, str] = {}


def stored(tag: str) -> Callable[[_Class], _Class]:
    """Register a dataclass under the tag that stands for it in pickles."""

    def register(cls: _Class) -> _Class:
        CLASSES[tag], TAGS[cls] = cls, tag
        return cls

    return register
