"""A small pilot run, which plans the simulation of a constant so that it takes the least work.

It chooses the importance proposal, and the levels of multilevel Monte Carlo, that minimise variance
times cost. It draws from all the candidate components in equal shares, with a geometry that needs
no search. Reweighting those draws predicts the variance under any other proposal. The shares
minimise the variance that the control variates leave, as in He and Owen (2014), here by a
fixed-point iteration. The main run draws afresh, so a poor proposal costs time, but adds no bias.

A search for the support can miss the maximum, which would make a band too narrow. So the directions
that matter most are searched again, much harder. The mean shortfall is corrected for, and its
uncertainty joins the reported error.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from itertools import combinations, pairwise

import numpy as np

from simconf.engine import costs
from simconf.engine.arrays import Array
from simconf.engine.distributions.protocol import Accuracy, Mixture, Pivot
from simconf.engine.geometries.protocol import QUICK, Outline
from simconf.engine.rowmaps import ROUNDING
from simconf.engine.sampler import REPLICATES, Sampler, random_points
from simconf.engine.simulation.multilevel import Level, Scheme
from simconf.engine.simulation.proposal import POWERS, Components, Proposal, components_of

_WORK = 2e7  # About 20 ms, which is small beside the main run.
_DRAWS_PER_KERNEL = (64, 192)  # The least and the most: enough to rank the proposals.
_LEAST_DRAWS = 512  # In all, so that a uniform pilot reaches the tail too.
_RTOL = 1e-2  # The pilot's critical value is no more accurate than this.
_NUDGE = 1e-3  # The relative step of a numerical derivative, well above single precision.

_FAR = 1e-3  # Uniform draws seldom reach a tail below this, in any dimension.
_USUAL = 0.04  # From here up, uniform draws reach the tail often.
_UNIFORM_DIMENSIONS = 6  # Up to here, short of the far tail, Sobol' points beat every proposal.
_CHEAP_DIMENSIONS = 10  # The same at a usual tail, if h(u) costs less than an importance draw.
_SOBOL_DOUBLES = 16  # Sobol' points are taken to divide the variance by 1 + (this / d)**3.

_FAMILY_SQUARE = 5  # A family's c**2 is guessed to be this much more than -2 log(tail).
_POWER_MARGIN = 3  # That is only a guess, so powers up to this many times c**2 are tried.
_DENSITY_SHARE = 0.2  # Evaluating the proposal's density may cost this share of what h(u) does.
_FEW_ROWS = 200  # Scattered rows that can always be afforded as components.
_MANY_ROWS = 2500  # The same for a far tail, whose steep kernels need closer rows.
_STEEPER = 1.3  # Measured: if the tail is proportional to h**k, the best top power is this times k.
_KEPT_POWERS = 3  # Measured: lower powers add more cost than they save.
_PAIRS_GAIN = 2  # Measured: the factor in variance that products of densities save as controls.
_SATURATION_STEPS = (1 / 6, 4)  # Factors to try; smaller changes are lost in the pilot's noise.
_CLEARLY_LESS = 0.88  # For the same reason, a change must cut the predicted work to this share.
_NEGLIGIBLE = 0.02  # A pilot cannot tell much smaller relative variances apart.
_LEAST_UNIFORM = 0.05  # The defensive share, which bounds the weights at about 20.
_LEAST_SHARE = 0.015  # The least share of any kernel, which bounds its control variate.
_ROUNDS = 6  # After so many iterations, the variance is within a few per cent of its least.

_CHECKED = 192  # Directions on which the geometries are compared; each takes a hard search.
_HARDER = 5  # The check searches this many times harder, so as to miss much less.
_MOST_EFFORT = 16  # A harder search would leave too little work for the draws.
_UNSEEN_SHARE = 0.1  # The share of the goal that is kept for misses too rare for the check to see.
_USUAL_VARIANCE = 0.05  # The relative variance of a draw's tail, unless the pilot finds more.
_WORTH_A_LEVEL = 1.2  # A further Monte Carlo level must cut the work by this factor to be used.


def needs_proposal(pivot: Pivot, tail: float) -> bool:
    """Whether importance sampling might beat uniform Sobol' points."""
    cheap = tail >= _USUAL and pivot.rough.cost < costs.move(0)
    most = _CHEAP_DIMENSIONS if cheap else _UNIFORM_DIMENSIONS
    return pivot.law.dimension > most or tail < _FAR


def _candidates(pivot: Pivot, tail: float, c: float = 0.0) -> Proposal:
    """All the components that might serve for a tail, which lies near `c` if that is given."""
    law, far = pivot.law, tail < _FAR
    # A far tail needs the search's own outline: the coarsest one leaves gaps between its rows.
    outline = pivot.geometries[0 if far and pivot.geometry.searches else -1].outline()
    signed = not (pivot.two_sided or pivot.even)
    if c and (shift := law.shift(c)).any():
        signs = (1,) if signed else (1, -1)
        outline, signed = Outline.joined([outline.moved(sign, shift) for sign in signs]), True
    each = costs.densities((1, 1, law.dimension), len(POWERS))
    most = max(_DENSITY_SHARE * pivot.rough.cost / each, _MANY_ROWS if far else _FEW_ROWS)
    # The tail given u is roughly proportional to h(u)**k, with k about c**2 but at most df.
    highest = min(_POWER_MARGIN * (_FAMILY_SQUARE - 2 * np.log(tail)), 2 * law.df)
    powers = [k for k in POWERS if k <= max(highest, POWERS[0])]
    groups = components_of(outline, powers, law.draws_radius, signed, most)
    if law.other_steps:  # s is the last coordinate, and a small s alone can make the pivot large
        small_s = -np.eye(law.dimension)[-1:]
        groups.append(Components.of_rows(small_s, powers, law.draws_radius, signed=True))
    return Proposal.of(*groups)


class Pilot:
    """Weighted draws that reach every tail down to `tail`."""

    def __init__(self, pivot: Pivot, tail: float, rng: np.random.Generator) -> None:
        law, self.pivot, self._tail = pivot.law, pivot, tail
        self._proposal = _candidates(pivot, tail) if needs_proposal(pivot, tail) else Proposal.of()
        shares = self._proposal.shares
        each = np.clip(_WORK / pivot.rough.cost / len(shares), *_DRAWS_PER_KERNEL)
        count = int(max(each * len(shares), _LEAST_DRAWS)) // REPLICATES * REPLICATES
        self._directions = random_points(count, law.dimension, law.draws_radius, rng)
        self._proposal.transform(self._directions, rng)
        self._supports = pivot.rough.support(self._directions, pivot.two_sided).astype(float)
        self._densities = self._proposal.densities(self._directions)
        self._weights = 1 / (shares @ self._densities)
        self._weights /= self._weights.sum()
        self.mixture = Mixture(law, law.draws(self._directions, self._supports), self._weights)
        self._variance = _USUAL_VARIANCE  # Of one draw's tail, relative to its square.

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """About `count` more directions from the pilot's proposal, and their weights."""
        law, proposal = self.pivot.law, self._proposal
        sampler = Sampler(law.dimension, law.draws_radius, rng, quasi=not proposal.groups)
        directions = sampler.draw(2 ** int(np.log2(count / REPLICATES)))
        proposal.transform(directions, rng)
        return directions, 1 / (proposal.shares @ proposal.densities(directions)) / len(directions)

    @cached_property
    def critical_value(self) -> float:
        guess = self.pivot.first_guess(abs(self._supports).max())
        return self.mixture.isf(self._tail, guess, rtol=_RTOL)

    @cached_property
    def _tails(self) -> tuple[Array, Array]:
        """Each draw's tail at the critical value, and its derivative in the log of the support."""
        law, c = self.pivot.law, self.critical_value
        tails = law.tail(c, self.mixture.draws)
        moved = law.tail(c, law.draws(self._directions, (1 + _NUDGE) * self._supports))
        return tails, abs(moved - tails) / _NUDGE

    def proposal_for_critical_value(self) -> Proposal:
        """The best proposal for one tail: powers about as steep as it is, and a saturating one."""
        (tails, slopes), c = self._tails, self.critical_value
        masses = self._weights * tails + 1e-300
        wanted = _STEEPER * (self._weights @ slopes + 1e-300) / masses.sum()
        groups, offered, densities = [], self._proposal, self._densities
        if self.pivot.law.shift(c).any():
            offered = _candidates(self.pivot, self._tail, c)
            densities = offered.densities(self._directions)
        for group, kernels in zip(offered.groups, offered.slices):
            top = int(np.argmin(abs(np.log(np.array(group.powers) / wanted))))
            # Start by saturating at the kernel's geometric mean over the draws in the tail.
            logs = np.log(densities[kernels][top] * group.means[top] + 1e-300)
            saturation = float(np.clip(np.exp(masses @ logs / masses.sum()), 1e-20, 1e20))
            powers = group.powers[: top + 1][-_KEPT_POWERS:]
            groups.append(replace(group, powers=powers, saturation=saturation))
        offered, tails = Proposal.of(*groups), tails[:, None] / self._tail
        best, least = self._best(offered, offered.densities(self._directions), tails, self._tail)
        for factor in _SATURATION_STEPS if best.groups else ():
            while True:
                groups = [replace(g, saturation=(g.saturation or 0) * factor) for g in best.groups]
                trial = Proposal.of(*groups)
                trial, work = self._tuned(trial, trial.densities(self._directions), tails)
                if not (trial.groups and work < _CLEARLY_LESS * least):
                    break
                best, least = trial, work
        self._variance = max(least / self._cost(best), _USUAL_VARIANCE)
        return best

    def proposal_for_tails(self, values: Array, allowed: Array, smallest: float) -> Proposal:
        """The proposal that soonest brings the tails at `values` to the `allowed` errors."""
        tails = np.column_stack([self.pivot.law.tail(c, self.mixture.draws) for c in values])
        return self._best(self._proposal, self._densities, tails / allowed, smallest)[0]

    def _best(
        self, offered: Proposal, densities: Array, tails: Array, smallest: float
    ) -> tuple[Proposal, float]:
        """The best of uniform Sobol' points, each group alone, and all groups; and its work."""
        sobol_gain = 1 + (_SOBOL_DOUBLES / self.pivot.law.dimension) ** 3 * (smallest >= _FAR)
        uniform, work = self._tuned(Proposal.of(), densities[:1], tails, sobol_gain)
        choices = [(uniform, _CLEARLY_LESS * work)]
        for group, kernels in zip(offered.groups, offered.slices):
            choices.append(self._tuned(Proposal.of(group), densities[np.r_[0, kernels]], tails))
        if len(offered.groups) > 1:
            choices.append(self._tuned(offered, densities, tails))
        return min(choices, key=lambda choice: choice[1])

    def _tuned(
        self, proposal: Proposal, densities: Array, tails: Array, gain: float = 1.0
    ) -> tuple[Proposal, float]:
        """The proposal with its best shares, and its variance times its cost."""
        shares, variance = _best_shares(densities.T, self._weights, tails)
        proposal = _pruned(proposal, shares)
        gain = _PAIRS_GAIN if any(group.pairs for group in proposal.groups) else gain
        return proposal, (variance / gain + _NEGLIGIBLE) * self._cost(proposal)

    def _cost(self, proposal: Proposal) -> float:
        support_cost = np.sqrt(self.pivot.rough.cost * self.pivot.geometries[-1].cost)
        return float(support_cost + self.pivot.overhead + proposal.cost)

    def scheme(self, accuracy: Accuracy, most_work: float, overhead: float) -> Scheme:
        """The cheapest levels for multilevel Monte Carlo; `overhead` is a draw's other work."""
        pivot, (tails, slopes) = self.pivot, self._tails
        # Resample the directions, in proportion to their influence on the tail.
        influence = slopes * self._weights + 1e-300
        cdf, strata = np.cumsum(influence) / influence.sum(), (np.arange(_CHECKED) + 0.5) / _CHECKED
        picks, counts = np.unique(np.searchsorted(cdf, strata), return_counts=True)
        directions, weights = self._directions[picks], counts / _CHECKED
        supports = [
            self._supports[picks] if g is pivot.rough else g.support(directions, pivot.two_sided)
            for g in pivot.geometries
        ]
        finest, coarser = Scheme((Level(pivot.geometry),)), [*map(Level, pivot.geometries[1:])]
        if pivot.geometry.searches:
            goal = accuracy.loosest(self.critical_value)
            finest = _checked_search(pivot, directions, weights, supports[0], goal, most_work)
            finest = replace(finest, error=finest.error + accuracy.goal * _UNSEEN_SHARE)
            coarser.insert(0, Level(pivot.geometry, QUICK))
            supports.insert(1, coarser[0].support(directions, pivot.two_sided))
        # Scaling the geometries to the same mean support makes their differences smaller.
        means = [max(float(weights @ abs(values)), 1e-300) for values in supports]
        coarser = [replace(level, factor=means[0] / m) for level, m in zip(coarser, means[1:])]
        levels = [*finest.levels, *coarser]
        power = influence.sum() / max(tails @ self._weights, 1e-300)

        def work(chosen: tuple[int, ...]) -> float:
            """With draws allocated optimally, the work is sum(sqrt(variance * cost))**2."""
            total = np.sqrt(self._variance * (levels[chosen[-1]].cost + overhead))
            for fine, coarse in pairwise(chosen):
                gaps = supports[fine] / means[fine] - supports[coarse] / means[coarse]
                cost = levels[fine].cost + levels[coarse].cost + overhead
                total += power * np.sqrt(weights @ gaps**2 * cost)
            return float(total**2 * _WORTH_A_LEVEL ** len(chosen))

        optional = range(1, len(levels))
        choices = [(0, *some) for n in range(len(levels)) for some in combinations(optional, n)]
        return replace(finest, levels=tuple(levels[i] for i in reversed(min(choices, key=work))))


def _best_shares(densities: Array, weights: Array, tails: Array) -> tuple[Array, float]:
    """The shares that make the tails' summed variance least, after regression on the densities."""
    count = densities.shape[1]
    shares = np.full(count, 1 / count)
    floors = np.array([_LEAST_UNIFORM, *[_LEAST_SHARE] * (count - 1)])
    for _ in range(_ROUNDS if count > 1 else 1):
        mixed = densities @ shares
        scaled = densities * (weights / mixed)[:, None]
        slopes = np.linalg.lstsq(scaled.T @ densities, scaled.T @ tails, rcond=ROUNDING)[0]
        squares = np.square(tails - densities @ slopes).sum(axis=1)
        # Raise each share by the root of the rate at which it lowers the residual variance.
        shares = shares * np.sqrt((squares / mixed) @ scaled + 1e-300)
        shares = np.maximum(shares / shares.sum(), floors)
        shares /= shares.sum()
    return shares, float(squares @ (weights / mixed))


def _pruned(proposal: Proposal, shares: Array) -> Proposal:
    """The proposal with these shares, less the groups and top powers that get next to no draws."""
    groups, kept = [], list(shares[:1])
    for group, kernels in zip(proposal.groups, proposal.slices):
        used = np.flatnonzero(shares[kernels] > _LEAST_SHARE)
        if len(used):
            if not group.saturation:  # the first unused power still serves as a control
                group = replace(group, powers=group.powers[: used[-1] + 2])
            groups.append(group)
            kept.extend(shares[kernels][: group.kernels])
    return Proposal(tuple(groups), np.array(kept) / np.sum(kept))


def _checked_search(
    pivot: Pivot, directions: Array, weights: Array, found: Array, goal: float, most_work: float
) -> Scheme:
    """Raise a search's effort until a much harder search finds little more."""
    geometry, best, effort, hardest, work = pivot.geometry, found, 1, 0, 0.0
    while True:
        if hardest < 2 * effort:
            hardest = _HARDER * effort
            best = np.maximum(best, geometry.support(directions, pivot.two_sided, hardest))
            # Harder searches use every kind of start, which doubles their cost.
            work += 2 * hardest * geometry.cost * len(directions)
        best = np.maximum(best, found)
        shortfall = (best - found) / np.maximum(abs(best), 1e-300)
        mean = float(weights @ shortfall)
        # Three standard errors, plus the mean again as a guess at what the harder search misses.
        error = mean + 3 * float(np.sqrt(weights**2 @ (shortfall - mean) ** 2))
        work += effort * geometry.cost * len(directions)
        # A new check takes about four times the work so far. Unless the error is large, it may use
        # only a third of the budget, so as to leave room for the main run.
        affordable = hardest >= 4 * effort or work * (4 if error > 3 * goal else 12) <= most_work
        if error <= goal / 3 or not affordable or effort >= _MOST_EFFORT:
            return Scheme((Level(geometry, effort, 1 + mean),), error, work)
        effort *= 2
        found = geometry.support(directions, pivot.two_sided, effort)
