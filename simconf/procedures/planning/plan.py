"""A study that has not been run, which takes the same questions as a fit."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any

import pandas as pd

from simconf.bands.settings import read_seed
from simconf.engine.threads import on_one_thread
from simconf.procedures.planning.prospect import Prospect
from simconf.procedures.planning.questions import Call
from simconf.procedures.planning.setups import Setup
from simconf.storage.schema import stored
from simconf.storage.tree import Immutable


@on_one_thread
@stored("plan")
@dataclass(frozen=True, eq=False, repr=False)
class Plan(Immutable):
    """A study that has not been run. Get one from `plan` or `SimResults.plan`.

    Its methods take the arguments of a fit's, and each returns a `Prospect` of that analysis.

    Examples
    --------
    >>> plan = sc.plan("y ~ arm", {"arm": ["control", "drug"]}, n=40, truth=[0, 0.5], sigma=1)
    >>> plan
    <Plan: y ~ arm; OLS; n = 40>
    >>> plan.design
           arm  share  count
    0  control    0.5     20
    1     drug    0.5     20
    """

    _setup: Setup

    @property
    def n(self) -> int:
        """The total number of runs; under ``subject=``, of subjects."""
        return self._setup.n

    @property
    def design(self) -> pd.DataFrame:
        """The distinct points, each with its ``share`` of the runs and its whole ``count``."""
        return self._setup.frame()

    def _ask(self, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Prospect:
        # The call is made again later, so it must not change with the user's objects.
        if hasattr(kwargs.get("rng"), "random"):
            kwargs["rng"] = read_seed(kwargs["rng"])
        return Prospect(self._setup, Call(name, *copy.deepcopy((args, kwargs))))._checked()

    def sim_band(self, *args: Any, **kwargs: Any) -> Prospect:
        """Plan a confidence band.

        Parameters
        ----------
        *args, **kwargs
            As for `SimResults.sim_band`.

        Examples
        --------
        >>> round(plan.sim_band().width(), 2)
        1.03
        """
        return self._ask("sim_band", args, kwargs)

    def slope_band(self, *args: Any, **kwargs: Any) -> Prospect:
        """Plan a band for a slope.

        Parameters
        ----------
        *args, **kwargs
            As for `SimResults.slope_band`.

        Examples
        --------
        >>> line = sc.plan("y ~ x", {"x": [0, 5, 10]}, n=30, truth=[0, 0.1])
        >>> round(line.slope_band("x").power(), 2)
        0.58
        """
        return self._ask("slope_band", args, kwargs)

    def sim_intervals(self, *args: Any, **kwargs: Any) -> Prospect:
        """Plan intervals for functions of the coefficients.

        Parameters
        ----------
        *args, **kwargs
            As for `SimResults.sim_intervals`.

        Examples
        --------
        >>> round(plan.sim_intervals("arm[T.drug]").power(), 2)
        0.34
        """
        return self._ask("sim_intervals", args, kwargs)

    def compare_groups(self, *args: Any, **kwargs: Any) -> Prospect:
        """Plan a comparison of groups.

        Parameters
        ----------
        *args, **kwargs
            As for `SimResults.compare_groups`.

        Examples
        --------
        >>> round(plan.compare_groups("arm", side="lower").power(), 4)
        0.4634
        """
        return self._ask("compare_groups", args, kwargs)

    def equivalence_test(self, *args: Any, **kwargs: Any) -> Prospect:
        """Plan a test of equivalence or non-inferiority.

        Parameters
        ----------
        *args, **kwargs
            As for `SimResults.equivalence_test`.

        Examples
        --------
        >>> plan.equivalence_test("arm", margin=1).sample_size(power=0.8).n
        102
        """
        return self._ask("equivalence_test", args, kwargs)

    def trend_test(self, *args: Any, **kwargs: Any) -> Prospect:
        """Plan a multiple contrast test for a dose-response.

        Parameters
        ----------
        *args, **kwargs
            As for `SimResults.trend_test`.

        Examples
        --------
        >>> doses = sc.plan("y ~ C(dose)", {"dose": [0, 1, 4]}, n=60, truth=[0, 0.5, 0.8])
        >>> round(doses.trend_test("dose", {"linear": None, "emax": 0.5}).power(), 1)
        0.7
        """
        return self._ask("trend_test", args, kwargs)

    def __repr__(self) -> str:
        template = self._setup.template
        return f"<Plan: {template.formula}; {template.kind}; n = {self.n:,}>"
