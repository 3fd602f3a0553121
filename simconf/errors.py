"""The package's error and warning, and the checks on options that every layer shares."""

from __future__ import annotations

import difflib
import math
import numbers
import sys
import warnings
from collections.abc import Iterable
from typing import Any

_MOST_LISTED = 12


class SimconfError(ValueError):
    """Input that simconf cannot answer for. The message names the cause and the cure.

    Examples
    --------
    >>> sc.datasets.load("blood_presure")
    Traceback (most recent call last):
    simconf.errors.SimconfError: Unknown data set 'blood_presure'. Did you mean 'blood_pressure'?...
    """


class SimconfWarning(UserWarning):
    """An answer was given, but it needs care.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", sc.SimconfWarning)
    ...     band = sc.ols("sbp ~ age", sc.datasets.load("blood_pressure_men")).sim_band()
    ...     band.predict({"age": [120]})["lower"].isna().tolist()
    [True]
    """


def warn(message: str) -> None:
    """Warn at the first line outside the package, which is the user's own call."""
    level, frame = 2, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(
        ("simconf.", "functools")
    ):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, SimconfWarning, stacklevel=level)


def listed(items: Iterable[Any]) -> str:
    """Name the first few items."""
    names = [repr(item) for item in items]
    rest = len(names) - _MOST_LISTED
    return ", ".join(names[:_MOST_LISTED]) + (f" and {rest} more" if rest > 0 else "")


def unknown(what: str, given: Any, valid: Iterable[Any]) -> SimconfError:
    """The error for a name that is not among the valid ones, with the nearest that is."""
    valid = list(valid)
    by_text = {str(item).lower(): item for item in valid}
    nearest = difflib.get_close_matches(str(given).lower(), by_text, n=1, cutoff=0.5)
    hint = f" Did you mean {by_text[nearest[0]]!r}?" if nearest else ""
    choices = f"Choose from {listed(valid)}." if valid else "There are none."
    return SimconfError(f"Unknown {what} {given!r}.{hint} {choices}")


def check_choice(name: str, given: Any, valid: Iterable[str]) -> None:
    """Refuse an option that is not one of the valid words."""
    valid = list(valid)
    if not (isinstance(given, str) and given in valid):
        raise unknown(name, given, valid)


def is_number(value: Any) -> bool:
    """Whether the value is a real number. NaN and booleans are not."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and not math.isnan(value)


def check_probability(name: str, given: Any, example: float) -> float:
    """Refuse anything but a number strictly between 0 and 1."""
    if not (is_number(given) and 0 < given < 1):
        raise SimconfError(
            f"{name} must be a number strictly between 0 and 1, not {given!r}. "
            f"Give a proportion such as {name}={example}, not a percentage."
        )
    return float(given)
