"""Labels that tell their things apart."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence


def distinct_labels(plain: Sequence[str], explicit: Sequence[str]) -> list[str]:
    """The plain labels; where two collide the explicit ones, numbered if they must be."""
    counts = Counter(plain)
    taken, labels = {label for label in plain if counts[label] == 1}, []
    for label, fuller in zip(plain, explicit):
        if counts[label] > 1:
            label, number = fuller, 1
            while label in taken:
                number += 1
                label = f"{fuller} #{number}"
            taken.add(label)
        labels.append(label)
    return labels
