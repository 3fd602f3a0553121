"""Sets of equivalent groups, and margins in units of sigma."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from oracles import design_rows
from scipy import integrate, stats
from specimens import words

import simconf as sc
from simconf.engine.distributions.classical import normal_score, upper_noncentrality
from simconf.procedures.groups.alike import largest_sets

DRUGS = sc.datasets.load("drug_stability")
BATCHES = sc.ols("content ~ years * C(batch)", DRUGS)
PEOPLE = sc.datasets.load("blood_pressure")


def by_brute_force(levels, alike):
    every = (own for k in range(len(levels), 0, -1) for own in itertools.combinations(levels, k))
    sets = [own for own in every if all(alike(*p) for p in itertools.combinations(own, 2))]
    return [own for own in sets if not any(set(own) < set(other) for other in sets)]


def test_the_largest_sets_of_random_graphs():
    for seed in range(20):
        alike = np.random.default_rng(seed).random((8, 8)) < 0.8
        alike &= alike.T
        expected = by_brute_force(range(8), lambda i, j, alike=alike: alike[i, j])
        assert list(map(tuple, largest_sets(alike))) == expected


@pytest.mark.parametrize("margin", [0.1, 1, 1.5, 3])
def test_groups_are_the_largest_sets_of_pairs_that_holm_picks(margin):
    result = BATCHES.equivalence_test("batch", {"years": (0, 2)}, margin=margin)
    frame = result.to_frame().set_index(["baseline", "level"])
    expected = by_brute_force(range(1, 7), lambda *pair: frame.loc[pair, "equivalent"])
    assert result.groups() == expected
    assert ("The largest sets" in words(result)) == (margin in (1, 1.5))


@pytest.mark.parametrize("options", [{"control": 1}, {"alternative": "non-inferiority"}])
def test_groups_need_every_pair_both_ways(options):
    with pytest.raises(sc.SimconfError, match="two-sided verdict on every pair"):
        BATCHES.equivalence_test(margin=1, **options).groups()


@pytest.mark.parametrize("df", [1, 2, 7, 300, 1e5])
def test_the_noncentral_law_against_adaptive_quadrature(df):
    t = np.array([-4000, -30, -2.2, 0, 0.3, 5, 700])
    scale = stats.chi(df, scale=df**-0.5)
    for alpha in (0.3, 0.05, 1e-6):
        limits = upper_noncentrality(t, stats.norm.isf(alpha), df)
        np.testing.assert_allclose(stats.norm.sf(normal_score(t, limits, df)), alpha, rtol=2e-3)
    for own, limit in zip(t[1:-1], upper_noncentrality(t[1:-1], stats.norm.isf(0.05), df)):
        u = np.linspace(*scale.ppf([1e-12, 1 - 1e-12]), 20_001)
        tail = integrate.simpson(stats.norm.cdf(own * u - limit) * scale.pdf(u), x=u)
        assert tail == pytest.approx(0.05, rel=1e-4)


def test_a_standardized_margin_inverts_the_noncentral_t():
    fit, ages = sc.ols("sbp ~ age * sex", PEOPLE), np.linspace(17, 70, 54)
    result = fit.equivalence_test(margin=(-1, 2.6), standardized=True)
    men, women = (
        design_rows(fit, pd.DataFrame({"age": ages, "sex": s})) for s in ("male", "female")
    )
    test = fit.t_test(men - women)
    t, d = test.tvalue, test.sd / np.sqrt(fit.scale)
    tails = [stats.nct.cdf(t, 65, 2.6 / d), stats.nct.sf(t, 65, -1 / d)]
    assert result.pvalue == pytest.approx(np.nanmax(tails), rel=1e-6)
    assert np.nanmax(stats.nct.cdf(t, 65, result.upper / d)) == pytest.approx(0.05, rel=1e-5)
    assert np.nanmax(stats.nct.sf(t, 65, result.lower / d)) == pytest.approx(0.05, rel=1e-5)
    assert result.equivalent
    assert "between -1 and 2.6 sigma" in words(result)
    assert result.plot().get_ylabel() == "difference in sbp, in units of sigma"
    assert pickle.loads(pickle.dumps(result)).to_frame().equals(result.to_frame())


def test_the_verdict_turns_at_the_smallest_margin_and_ignores_the_units():
    def test(margin, data=DRUGS, **options):
        fit = sc.ols("content ~ years * C(batch)", data)
        return fit.equivalence_test(margin=margin, standardized=True, **options)

    for options in ({"control": 1}, {"terms": "years"}, {"slope": "years"}):
        smallest = test(1, **options).smallest_margin
        assert test(smallest, **options).pvalue == pytest.approx(0.05, rel=1e-3)
        rescaled = test(1, DRUGS.eval("content = 1000 * content"), **options)
        assert rescaled.smallest_margin == pytest.approx(smallest)
    lower = test(9, control=1, alternative="non-inferiority")
    assert (lower.lower, lower.upper) == (pytest.approx(test(9, control=1).lower), np.inf)
    assert test(9, region="all", control=1).smallest_margin == np.inf


def test_a_standardized_margin_needs_one_sigma():
    robust = sc.attach(smf.ols("sbp ~ sex", PEOPLE).fit(cov_type="HC3"))
    with pytest.raises(sc.SimconfError, match="one standard deviation of normal errors"):
        robust.equivalence_test(margin=1, standardized=True)
    with pytest.raises(sc.SimconfError, match="either on scale='ratio' or"):
        sc.ols("np.log(sbp) ~ sex", PEOPLE).equivalence_test(
            margin=2, standardized=True, scale="ratio"
        )
