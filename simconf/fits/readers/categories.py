"""Readers for a response in categories: statsmodels' OrderedModel and MNLogit.

The categories become a factor that is named after the response. The curve is the probability of
each, and its link the logit of that probability, whatever distribution the model itself has.
"""

from __future__ import annotations

import re
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from simconf.engine.arrays import Array
from simconf.errors import SimconfError, listed
from simconf.fits.checks import check_separation
from simconf.fits.links import Link
from simconf.fits.model import AGAINST_THE_REST, CATEGORY
from simconf.fits.readers.predictors import PredictorsReader
from simconf.formulas.design import Design
from simconf.formulas.nonlinear.predictors import CONSTANT
from simconf.formulas.nonlinear.responses import thresholds
from simconf.formulas.variables import Variable, floats

#: A category needs this many rows for each coefficient that is its own.
_FEWEST_IN_A_CATEGORY = 5
_MERGE = "Merge the rare categories, or merge or drop the levels or terms that predict them."


class _CategoriesReader(PredictorsReader):
    family = "Categorical"
    link = Link("logit", (0.0, 1.0))

    @property
    def _categories(self) -> tuple[str, list[Any]]:
        """The response's name, and its categories in the model's order."""
        raise NotImplementedError

    @cached_property
    def _outcome(self) -> Variable:
        (name, labels), codes = self._categories, np.asarray(self.model.endog, dtype=np.int32)
        if quoted := re.fullmatch(r"""Q\((["'])(.*)\1\)|C\((\w+)(,.*)?\)""", name):
            name = quoted[2] or quoted[3]
        # A formula turns whole numbers into floats.
        if all(isinstance(label, float) and label.is_integer() for label in labels):
            labels = list(map(int, labels))
        if empty := [x for x, n in zip(labels, np.bincount(codes, minlength=len(labels))) if not n]:
            raise SimconfError(
                f"No fitted row has {name} = {listed(empty)}, so some estimates are infinite. Drop "
                "the incomplete rows, call .cat.remove_unused_categories() on it, and refit."
            )
        return Variable(name, codes, tuple(labels))

    @property
    def response_name(self) -> str:
        return self._outcome.name

    @property
    def response(self) -> tuple[str, str]:
        return f"P({self.response_name})", CATEGORY

    @cached_property
    def _probabilities(self) -> Array:
        return floats(self.model.predict(self._given))

    def _predicted(self) -> Array:
        return self._probabilities[np.arange(len(self._probabilities)), self._outcome.values]

    @property
    def notes(self) -> list[str]:
        return [AGAINST_THE_REST, *super().notes]

    def _rare(self, coefficients: int) -> list[str]:
        sizes = np.bincount(self._outcome.values)
        words = (
            f"The category {self._outcome.labels[sizes.argmin()]} has only {sizes.min()} rows, "
            "so the true coverage may differ from the level."
        )
        return [words] * bool(sizes.min() < _FEWEST_IN_A_CATEGORY * coefficients)


class OrderedReader(_CategoriesReader):
    function, offsets = "ordinal", ("offset",)

    @property
    def _categories(self) -> tuple[str, list[Any]]:
        return str(self.model.endog_names or "y"), pd.Index(self.model.labels).tolist()

    def _designs(self, first: Design) -> list[Design]:
        return [first, *[CONSTANT] * (self.model.k_levels - 1)]

    @cached_property
    def _options(self) -> tuple[Any, ...]:
        law, name = self.model.distr, str(self.model.distr.name)
        return (name if getattr(stats, name, None) is law else law,)

    @property
    def kind(self) -> str:
        name = self._options[0] if isinstance(self._options[0], str) else "own distribution"
        return f"{self.name} ({ {'logistic': 'logit', 'norm': 'probit'}.get(name, name) })"

    def _check_separation(self) -> None:
        """Each row is a success in two binary models: below one threshold, and above another."""
        x, y, unit = floats(self.model.exog), self._outcome.values, np.eye(self.model.k_levels - 1)
        cuts, linear = thresholds(self.params[x.shape[1] :]), self._predictors[:, 0]
        up, down = y < len(cuts), y > 0
        rows = np.block([[-x[up], unit[y[up]]], [x[down], -unit[y[down] - 1]]])
        gaps = np.append(cuts[y[up]] - linear[up], linear[down] - cuts[y[down] - 1])
        law = self.model.distr
        chance = np.append(law.cdf(gaps[: up.sum()]), law.sf(-gaps[up.sum() :]))
        check_separation(rows, np.ones(len(rows)), chance, True, _MERGE)

    @property
    def cautions(self) -> list[str]:
        return self._rare(1)


class MultinomialReader(_CategoriesReader):
    function = "multinomial"

    @property
    def _categories(self) -> tuple[str, list[Any]]:
        model, given = self.model, self.model.data.orig_endog
        if not (np.isin(model.wendog, (0, 1)).all() and (model.wendog.sum(axis=1) == 1).all()):
            raise SimconfError(
                "Each row must be in just one category, but the response has counts, shares or "
                "missing values. Give a row for each subject, drop the incomplete ones, and refit."
            )
        if np.ndim(given) == 1 or np.shape(given)[1] == 1:
            # The model's own list has had its numbers turned into text.
            column = pd.DataFrame(given).iloc[:, 0]
            return str(model.endog_names), pd.get_dummies(column).columns.tolist()
        labels = pd.DataFrame(given).columns.tolist()
        coded = [found for x in labels if (found := re.fullmatch(r"(.+?)\[(.*)\]", str(x)))]
        if len(coded) == len(labels):
            return coded[0][1], [found[2] for found in coded]
        return str(model.endog_names), labels

    def _designs(self, first: Design) -> list[Design]:
        return [first] * (self.model.J - 1)

    @property
    def _names(self) -> list[str]:
        columns = super()._names
        return [f"{level}:{name}" for level in self._outcome.labels[1:] for name in columns]

    def _check_separation(self) -> None:
        """Each row is a success of its own category against each of the others."""
        x, y, unit = floats(self.model.exog), self._outcome.values, np.eye(self.model.J)
        row, other = np.nonzero(1 - unit[y])
        signs = (unit[y[row]] - unit[other])[:, 1:]
        rows = (signs[:, :, None] * x[row, None, :]).reshape(len(row), -1)
        check_separation(rows, np.ones(len(rows)), special.expit(rows @ self.params), True, _MERGE)

    @property
    def cautions(self) -> list[str]:
        return self._rare(self.model.K)
