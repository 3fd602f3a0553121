"""Reads a Cox (1972) fit, by recomputing its covariance, and simulates survival times from it.

Each event adds x'b - log(sum of exp(x'b) over those at risk) to the log partial likelihood, with
Breslow's or Efron's rule for ties. Cumulative sums give the score and the information in one pass.
The sandwich is that of Lin and Wei (1989), and for clusters of Lee, Wei and Amato (1992).

Only the coefficients are taken from PHReg. Its grouped covariance is NaN if a row is never at risk,
and ignores Efron's rule; and for a singular design it inverts a rounding error.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from simconf.engine.arrays import Array, norms
from simconf.errors import SimconfError
from simconf.fits.checks import constant_within, few_events_cautions
from simconf.fits.corrections.jackknife import jackknife
from simconf.fits.corrections.variability import Correction
from simconf.fits.estimates import Directions, Estimates, covariance_root
from simconf.fits.numerics import iterate, rows_by_group
from simconf.fits.readers.protocol import NEAR_ENOUGH, Reader
from simconf.fits.sample import Refitter, Sample, Truth
from simconf.formulas.design import Design
from simconf.formulas.variables import floats
from simconf.storage.schema import stored

#: Enough for an infinite coefficient, which grows by about 1 a step, to show itself.
_MOST_STEPS = 80
#: Newton's method stops at this squared step, in standard errors.
_TOLERANCE = 1e-13
#: Information below this multiple of the events per row has vanished, as at infinity.
_VANISHED = 1e-9
#: Past this many clusters the jackknife changes nothing.
_MOST_CLUSTERS = 2000
#: The jackknife holds an information matrix for each row: at most this many entries, or 240 MB.
_MOST_CELLS = 30_000_000
_NO_MAXIMUM = (
    "The partial likelihood has no maximum: a coefficient is infinite or undetermined, as when a "
    "level has no events, or all its events come first. Merge such levels or drop the term, and "
    "refit."
)


@stored("survival")
@dataclass(frozen=True, eq=False)
class Survival(Refitter):
    """When each row was at risk, ends included, and its stratum by number.

    The sample's response says which rows ended in an event.
    """

    time: Array
    entry: Array
    stratum: Array
    efron: bool
    draws_responses: ClassVar[bool] = False

    @cached_property
    def strata(self) -> list[Array]:
        return rows_by_group(self.stratum)

    def refit(self, truth: Truth, rng: np.random.Generator) -> Estimates:
        """Refit to times drawn from Breslow's cumulative hazard, interpolated to avoid ties."""
        sample, exog = truth.sample, truth.exog
        centred = exog - exog.mean(axis=0)
        time, event = self.time.copy(), np.zeros(len(exog))
        for risk in _risk_sets(replace(self, efron=False), sample):
            rows = risk.rows
            old, new = (
                np.exp((centred @ b + sample.shift)[rows]) for b in (truth.fitted, truth.params)
            )
            entry = self.entry[rows]
            start = min(entry.min(), np.nextafter(risk.times[0], -np.inf))
            times = np.append(start, risk.times)
            hazard = np.append(0, np.cumsum(np.bincount(risk.place, 1 / risk.totals(old))))
            reached = np.interp(entry, times, hazard) + rng.exponential(1 / new)
            beyond = (reached - hazard[-1]).clip(0) * np.ptp(times) / hazard[-1]
            dies = np.interp(reached, hazard, times) + beyond
            leaves = _censoring(self.time[rows], sample.response[rows] == 1, rng)
            time[rows], event[rows] = np.minimum(dies, leaves), dies <= leaves
        drawn = replace(sample, response=event, refitter=replace(self, time=time))
        likelihood = PartialLikelihood(drawn, exog)
        params = likelihood.maximise(truth.params)
        correction = likelihood.correction(params) if truth.corrects else None
        return likelihood.estimates(params).corrected(correction)


def _censoring(time: Array, event: Array, rng: np.random.Generator) -> Array:
    """A censored row's own time; for the others, a later one from Kaplan and Meier's estimate."""
    order = np.lexsort((~event, time))
    remains = np.cumprod(1 - ~event[order] / np.arange(len(time), 0, -1))
    later = np.searchsorted(-remains, -remains * rng.random(len(time)))
    drawn = np.empty(len(time))
    drawn[order] = np.append(time[order], np.inf)[later]
    return np.where(event, drawn, time)


class _RiskSets:
    """One stratum's events in order of time, each with the rows that it is compared with."""

    def __init__(self, survival: Survival, rows: Array, event: Array, cases: Array) -> None:
        self.rows, self.event, self.cases = rows, event, cases
        self.times, ties = np.unique(survival.time[rows][event], return_counts=True)
        #: Each row is at risk from the time `first` up to, and without, `stop`.
        self.first = np.searchsorted(self.times, survival.entry[rows])
        self.stop = np.searchsorted(self.times, survival.time[rows], "right")
        #: Each event's time, and the share of the tied rows that Efron's rule takes out for it.
        self.place = np.repeat(np.arange(len(ties)), ties)
        rank = np.arange(len(self.place)) - (np.cumsum(ties) - ties)[self.place]
        self.gone = rank / ties[self.place] * survival.efron
        self.ties = ties
        #: Each event counts with the mean of the case weights of the events at its time.
        self.counts = (np.bincount(self.stop[event] - 1, cases[event]) / ties)[self.place]

    def _at_times(self, places: Array, values: Array) -> Array:
        sums = np.zeros((len(self.times) + 1, *values.shape[1:]))
        np.add.at(sums, places, values)
        return sums

    def totals(self, values: Array) -> Array:
        """For each event, the sum of the rows' values over its risk set."""
        changes = self._at_times(self.stop, values) - self._at_times(self.first, values)
        at_risk = np.cumsum(changes[:0:-1], axis=0)[::-1]
        tied = self._at_times(self.stop[self.event] - 1, values[self.event])
        return at_risk[self.place] - (self.gone * tied[self.place].T).T

    def exposures(self, values: Array) -> Array:
        """For each row, the sum of the events' values over the risk sets that hold it."""
        so_far = np.cumsum(self._at_times(self.place + 1, values), axis=0)
        spared = self._at_times(self.place + 1, (self.gone * values.T).T)[self.stop]
        return so_far[self.stop] - so_far[self.first] - (self.event * spared.T).T

    def at_event(self, values: Array) -> Array:
        """For each row, the mean of the values of the events at its time; zero if censored."""
        sums = self._at_times(self.place + 1, (values.T / self.ties[self.place]).T)
        return (self.event * sums[self.stop].T).T


def _risk_sets(survival: Survival, sample: Sample) -> Iterator[_RiskSets]:
    cases = sample.total_weights
    for rows in survival.strata:
        if (event := sample.response[rows] == 1).any():
            yield _RiskSets(survival, rows, event, cases[rows])


class _Stratum:
    """A stratum's part of the likelihood, at given linear predictors."""

    def __init__(self, risk: _RiskSets, x: Array, linear: Array) -> None:
        used = risk.stop > risk.first
        linear = np.where(used, linear - linear[used].max(), -np.inf)
        self.risk, self.x, self.weights = risk, x, risk.cases * np.exp(linear)
        totals, self.events = risk.totals(self.weights), risk.cases * risk.event
        self.hazard = risk.counts / totals
        self.means = risk.totals(self.weights[:, None] * x) / totals[:, None]
        self.expected = self.weights * risk.exposures(self.hazard)
        self.value = self.events[risk.event] @ linear[risk.event] - risk.counts @ np.log(totals)
        self.score = x.T @ (self.events - self.expected)
        self.information = (x.T * self.expected) @ x - (self.means.T * risk.counts) @ self.means

    @cached_property
    def _expected_means(self) -> Array:
        return self.weights[:, None] * self.risk.exposures(self.hazard[:, None] * self.means)

    def row_scores(self) -> Array:
        at_event = self.risk.cases[:, None] * self.risk.at_event(self.means)
        return (self.events - self.expected)[:, None] * self.x - at_event + self._expected_means

    def row_informations(self) -> Array:
        squares = np.einsum("k,ki,kj->kij", self.hazard, self.means, self.means)
        spread = self.risk.exposures(squares.reshape(len(squares), -1)) * self.weights[:, None]
        half = self.expected[:, None] * self.x / 2 - self._expected_means
        cross = self.x[:, :, None] * half[:, None, :]
        return cross + cross.transpose(0, 2, 1) + spread.reshape(cross.shape)


class PartialLikelihood:
    """The likelihood in an orthonormal basis of the directions that vary within risk sets."""

    def __init__(self, sample: Sample, exog: Array) -> None:
        assert isinstance(sample.refitter, Survival)
        self._risks, self._cluster = list(_risk_sets(sample.refitter, sample)), sample.cluster
        if not self._risks:
            raise SimconfError("The fit has no events. Give status as 1 for an event, and refit.")
        self._exog = np.zeros(exog.shape)
        for risk in self._risks:
            rows = risk.rows[risk.stop > risk.first]
            self._exog[rows] = exog[rows] - exog[rows].mean(axis=0)
        self._directions = Directions.of(self._exog, norms(exog.T))
        self._x, self._offset = self._exog @ self._directions.basis, sample.shift
        self._event_share = sum(risk.counts.sum() for risk in self._risks) / len(exog)
        # With entry times, a term can vary among the rows and yet within no risk set, as a
        # function of time does. The baseline absorbs it.
        if self._x.size and any(risk.first.any() for risk in self._risks):
            values, vectors = np.linalg.eigh(self._derivatives(np.zeros(exog.shape[1]))[2])
            if (aliased := values < _VANISHED * self._event_share).any():
                self._directions = self._directions.without(vectors, aliased)
                self._x = self._x @ vectors[:, ~aliased]
        if not self._x.size:
            raise SimconfError(
                "No term varies within the strata among the rows at risk, so the fit says nothing. "
                "Refit without strata, or with terms that are not functions of time."
            )

    def _strata(self, params: Array) -> list[_Stratum]:
        linear = self._x @ (self._x.T @ (self._exog @ params)) + self._offset
        return [_Stratum(risk, self._x[risk.rows], linear[risk.rows]) for risk in self._risks]

    @np.errstate(all="ignore")
    def _derivatives(self, params: Array) -> tuple[float, Array, Array]:
        strata = self._strata(params)
        score, information = np.array([s.score for s in strata]), [s.information for s in strata]
        return sum(s.value for s in strata), score.sum(axis=0), np.sum(information, axis=0)

    def maximise(self, params: Array) -> Array:
        """The coefficients at the maximum, which must be finite."""
        # Each step starts from the point whose loss was found last.
        derivatives = lru_cache(1)(lambda point: self._derivatives(np.array(point)))

        def step_from(at: Array) -> Array | None:
            _, score, information = derivatives(tuple(at))
            least = np.linalg.eigvalsh(information)[0] if np.isfinite(information).all() else 0
            if least < _VANISHED * self._event_share:
                raise SimconfError(_NO_MAXIMUM)
            step = np.linalg.solve(information, score)
            return None if step @ score < _TOLERANCE else self._directions.basis @ step

        params, done = iterate(step_from, params, _MOST_STEPS, lambda b: -derivatives(tuple(b))[0])
        if not done:
            raise SimconfError(_NO_MAXIMUM)
        return params

    def distance(self, params: Array, other: Array) -> float:
        """How many standard errors apart two sets of coefficients are."""
        gap = self._x.T @ (self._exog @ (params - other))
        return float(np.sqrt(gap @ self._derivatives(other)[2] @ gap))

    def _by_cluster(self, values: list[Array]) -> Array:
        assert self._cluster is not None
        sums = np.zeros((int(self._cluster.max()) + 1, *values[0].shape[1:]))
        for risk, of_rows in zip(self._risks, values):
            np.add.at(sums, self._cluster[risk.rows], of_rows)
        return sums

    def estimates(self, params: Array) -> Estimates:
        """With the inverse information as covariance; for clusters, with the sandwich."""
        cov = np.linalg.inv(self._derivatives(params)[2])
        if self._cluster is not None:
            moves = self._by_cluster([s.row_scores() for s in self._strata(params)]) @ cov
            cov = moves.T @ moves
        return self._directions.estimates(params, covariance_root(cov)[0])

    def correction(self, params: Array) -> Correction | None:
        """The jackknife, on least-squares rows with each cluster's score and information."""
        if self._cluster is None:
            return None
        clusters, size = int(self._cluster.max()) + 1, self._x.shape[1]
        if clusters > _MOST_CLUSTERS or self._x.size * size > _MOST_CELLS:
            root = self.estimates(params).root * np.sqrt(clusters / (clusters - 1))
            return Correction(root, "Student's t on the clusters' degrees of freedom", clusters - 1)
        strata = self._strata(params)
        scores = self._by_cluster([s.row_scores() for s in strata])
        values, vectors = np.linalg.eigh(self._by_cluster([s.row_informations() for s in strata]))
        cluster, column = np.nonzero(values > _VANISHED * values.max())
        lengths, axes = np.sqrt(values[cluster, column]), vectors[cluster, :, column]
        residuals = np.einsum("ij,ij->i", axes, scores[cluster]) / lengths
        numbers = np.unique(cluster, return_inverse=True)[1]
        rows, basis = axes * lengths[:, None], self._directions.basis
        return jackknife(rows, residuals, numbers, np.ones(len(rows)), basis)


class CoxReader(Reader):
    # The partial likelihood is that of Poisson counts of events, with the baseline profiled out.
    family, _link, offsets = "Poisson", "log", ("offset",)

    def __init__(self, results: Any) -> None:
        super().__init__(results)
        # Before statsmodels 0.15 only the model has the groups, and they are those of its last fit.
        self._groups = vars(results).get("groups", self.model.groups)
        self.cov_type = "nonrobust"
        if self._groups is not None and not self.penalised and not self._has_plain_covariance():
            self.cov_type = "cluster"

    def _has_plain_covariance(self) -> bool:
        if self.model.exog is None:
            return True
        inverse = -self.model.hessian(self.params)
        return np.allclose(self._covariance @ inverse, np.eye(len(inverse)), 0, 1e-6)

    @cached_property
    def _survival(self) -> Survival:
        model, zeros = self.model, np.zeros(len(self.exog))
        entry = zeros if model.entry is None else floats(model.entry)
        stratum = pd.factorize(zeros if model.strata is None else np.asarray(model.strata))[0]
        return Survival(floats(model.endog), entry, stratum, model.ties == "efron")

    @cached_property
    def _cluster(self) -> Array | None:
        if self.cov_type == "nonrobust":
            return None
        numbers = pd.factorize(np.asarray(self._groups).ravel())[0]
        if numbers.min() < 0 or numbers.max() == 0:
            raise SimconfError(
                "The fit's groups have missing values, or form a single cluster. Give groups that "
                "tell the clusters apart, and refit."
            )
        return numbers

    @property
    def _obstacle(self) -> str:
        shared = self._cluster is not None and self._cluster.max() + 1 < len(self._cluster)
        return "a Cox fit with several rows to a group" if shared else ""

    def _sample_fields(self) -> dict[str, Any]:
        status = floats(self.model.status)
        if not np.isin(status, (0, 1)).all():
            raise SimconfError(
                "status has values other than 0 and 1, which statsmodels takes as censored. Code "
                "an event as 1 and a censored time as 0, and refit."
            )
        return {"response": status, "refitter": self._survival, "use_t": False}

    @cached_property
    def _partial(self) -> PartialLikelihood:
        return PartialLikelihood(self.sample, self.exog)

    @cached_property
    def _maximum(self) -> Array:
        return self._partial.maximise(np.zeros(self.exog.shape[1]))

    def estimates(self) -> Estimates:
        maximum = self._maximum
        if not np.isfinite(self.params).all():
            raise SimconfError(
                "The fit's coefficients are not finite: its iteration diverged. Refit with "
                "fit(method='bfgs'), or centre and scale the variables."
            )
        found = self._partial.estimates(self.params if self.converged else maximum)
        return replace(found, params=self.params)

    def correction(self, estimates: Estimates) -> Correction | None:
        return self._partial.correction(self._maximum)

    @property
    def converged(self) -> bool:
        return self.shortfall <= NEAR_ENOUGH

    @cached_property
    def shortfall(self) -> float:
        return self._partial.distance(self.params, self._maximum)

    def baseline(self, design: Design) -> tuple[str, ...]:
        return constant_within(design, self._survival.stratum)

    @property
    def kind(self) -> str:
        strata = int(self._survival.stratum.max()) + 1
        parts = [f"{self.sample.response.sum():,.0f} events", f"{self.model.ties.title()}'s ties"]
        return f"{self.name} ({', '.join(parts + [f'{strata:,} strata'] * (strata > 1))})"

    @property
    def response(self) -> tuple[str, str]:
        return "hazard", "relative hazard"

    @property
    def notes(self) -> list[str]:
        if self._survival.entry.any():  # follow-up may be split into rows by time
            return ["A hazard ratio can change over time only through covariates that do."]
        return ["The model takes each hazard ratio to be the same at all times."]

    @property
    def cautions(self) -> list[str]:
        survival, event = self._survival, self.sample.response == 1
        found = [] if self._cluster is None else few_events_cautions(self.sample, len(self.params))
        events = set(zip(survival.stratum[event].tolist(), survival.time[event].tolist()))
        entries = zip(survival.stratum.tolist(), survival.entry.tolist())
        if self.model.entry is not None and not events.isdisjoint(entries):
            found.append(
                "Some rows enter at the very time of an event, and statsmodels counts them as at "
                "risk of it, so a subject whose follow-up is split there counts twice. To leave "
                "them out, as R does, add a small amount to the entry times and refit."
            )
        return found
