"""Checks and holds the keywords that all procedures share: alpha, side, method, rtol and rng."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from tqdm import tqdm

from simconf.engine.distributions.protocol import Accuracy
from simconf.errors import SimconfError, check_choice, check_probability, is_number, spelling_hint
from simconf.storage.schema import stored

SIDES = ("two-sided", "lower", "upper")
SMALLEST_ALPHA = 1e-10
SMALLEST_RTOL = 1e-8
#: Seconds that a run must last before an automatic progress bar appears.
_PATIENCE = 2.0


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise SimconfError(
            f"{name} must be True or False, not {value!r}.{spelling_hint(name, value)}"
        )
    return bool(value)


def read_seed(rng: Any) -> int:
    """One integer from which all of a call's random numbers follow."""
    try:
        if isinstance(rng, np.random.RandomState):
            return int(rng.randint(2**31))
        return int(np.random.default_rng(0 if rng is None else rng).integers(2**63))
    except (TypeError, ValueError) as error:
        raise SimconfError(
            f"rng must be a non-negative integer or a numpy.random.Generator, not {rng!r}."
        ) from error


def progress_bar(progress: bool | None, description: str, **options: Any) -> tqdm:
    """A bar on standard error: always, never, or with None once a watched run has proved long."""
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    shown = watched if progress is None else progress
    delay = _PATIENCE if progress is None else 0
    return tqdm(desc=description, delay=delay, disable=not shown, leave=False, **options)


@stored("settings")
@dataclass(frozen=True)
class Settings:
    alpha: float
    side: str
    method: str
    rtol: float | None
    seed: int
    progress: bool | None = None
    #: Whether `rtol` is only there to save time, so that a correction need not try to meet it.
    rough: bool = False
    #: What a progress bar says is being done.
    activity: str = "simulating"
    #: Without an `rtol`, the relative error at which a long simulation may stop.
    enough: float = 0.0
    #: The relative error that a small-sample correction will add to a constant of some value.
    other_error: Callable[[float], float] | None = None

    @classmethod
    def read(
        cls,
        alpha: Any,
        side: Any = "two-sided",
        rtol: Any = None,
        rng: Any = None,
        progress: Any = None,
        method: Any = "exact",
        methods: Sequence[str] = ("exact",),
    ) -> Settings:
        alpha = check_probability("alpha", alpha, 0.05)
        if alpha < SMALLEST_ALPHA:
            raise SimconfError(f"alpha={alpha:g} is too small. Use at least {SMALLEST_ALPHA:g}.")
        check_choice("side", side, SIDES)
        check_choice("method", method, methods)
        if rtol is not None and not (is_number(rtol) and SMALLEST_RTOL <= rtol < 1):
            raise SimconfError(
                f"rtol must be at least {SMALLEST_RTOL:g} and below 1, not {rtol!r}. Leave it out "
                "for the default of 3e-4."
            )
        progress = None if progress is None else check_flag("progress", progress)
        return cls(alpha, side, method, rtol and float(rtol), read_seed(rng), progress)

    @property
    def two_sided(self) -> bool:
        return self.side == "two-sided"

    @contextmanager
    def accuracy(self) -> Iterator[Accuracy]:
        """The engine's accuracy, with a progress bar that lasts as long as the context."""
        bars: list[tqdm] = []

        def report(done: float, planned: float) -> None:
            if not bars:
                layout = "{l_bar}{bar}| {elapsed}<{remaining}"
                bars.append(
                    progress_bar(self.progress, self.activity, total=planned, bar_format=layout)
                )
            bars[0].total = planned
            bars[0].update(done - bars[0].n)

        try:
            yield Accuracy(self.rtol, self.seed, report, self.enough, self.other_error)
        finally:
            for bar in bars:
                bar.close()
