"""Deterministic constants against independent quadrature, and the honesty of simulated ones."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import simconf as sc
from simconf.engine.distributions.percentile_law import PercentileLaw
from simconf.engine.sampler import REPLICATES, Sampler
from simconf.engine.simulation import critical_value as simulate

MEN = sc.datasets.load("blood_pressure_men")


def angle_between(fit, low, high):
    rows = np.array([[1, low], [1, high]])
    cov = rows @ np.asarray(fit.cov_params()) @ rows.T
    return np.arccos(cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1]))


def solve(tail, alpha):
    return optimize.brentq(lambda c: tail(c) - alpha, 0.05, 1e4, xtol=1e-13, rtol=1e-14)


def radial_tail(c, h, size, df):
    return stats.f.sf((c / h) ** 2 / size, size, df) if h > 0 else 0.0


def quad(function, low, high):
    return integrate.quad(function, low, high, epsabs=1e-14, epsrel=1e-12)[0]


@pytest.mark.parametrize("side", ["two-sided", "upper"])
@pytest.mark.parametrize(("rows", "alpha"), [(3, 0.05), (6, 0.3), (40, 0.05), (40, 1e-5)])
@pytest.mark.parametrize("ends", [(18, 70), (46, 47), (-900, 2000)])
def test_straight_line_to_eight_digits(ends, rows, alpha, side):
    fit = sc.ols("sbp ~ age", MEN.head(rows))
    band = fit.sim_band({"age": ends}, alpha=alpha, side=side)
    angle, df = angle_between(fit, *ends), rows - 2

    def tail(c):
        reach = (np.pi - angle) / 2 if side == "two-sided" else np.pi / 2
        outside = quad(lambda t: radial_tail(c, np.cos(t), 2, df), 0, reach)
        return (angle * radial_tail(c, 1, 2, df) + 2 * outside) / (np.pi * (1 + (side == "upper")))

    assert abs(band.critical_value - solve(tail, alpha)) < min(
        1e-8, band.critical_value_error + 1e-11
    )


@pytest.mark.parametrize("ends", [(18, 70), (40, 50), (-100, 300)])
def test_three_segment_band_is_a_bivariate_t_rectangle(ends):
    fit = sc.ols("sbp ~ age", MEN)
    band, half = fit.sim_band({"age": ends}, shape="three-segment"), angle_between(fit, *ends) / 2

    def tail(c):
        parts = (
            quad(lambda t: radial_tail(c, np.cos(t), 2, 38), 0, end)
            for end in (half, np.pi / 2 - half)
        )
        return 2 * sum(parts) / np.pi

    assert abs(band.critical_value - solve(tail, 0.05)) < band.critical_value_error < 1e-8


def test_a_width_function_equal_to_the_standard_error_is_the_hyperbolic_band():
    fit = sc.ols("sbp ~ age", MEN)
    age = MEN["age"]
    band = fit.sim_band(
        shape=lambda p: np.sqrt(1 / 40 + (p["age"] - age.mean()) ** 2 / (39 * age.var()))
    )
    assert abs(band.critical_value - fit.sim_band().critical_value) < 1e-8


@pytest.mark.parametrize("size", [2, 5, 30])
def test_ellipsoid_and_whole_space_to_eight_digits(size):
    rng = np.random.default_rng(size)
    data = pd.DataFrame(rng.normal(size=(50, size))).add_prefix("x").assign(y=rng.normal(size=50))
    fit, df = sc.ols("y ~ " + " + ".join(data.columns[:-1]), data), 49 - size
    rim = np.arctan(2.0)

    def tail(c):
        inside = quad(lambda t: np.sin(t) ** (size - 1), 0, rim) * radial_tail(c, 1, size + 1, df)
        beyond = quad(
            lambda t: np.sin(t) ** (size - 1) * radial_tail(c, np.cos(t - rim), size + 1, df),
            rim,
            np.pi / 2,
        )
        return (inside + beyond) / quad(lambda t: np.sin(t) ** (size - 1), 0, np.pi / 2)

    assert abs(fit.sim_band(sc.Ellipsoid(2)).critical_value - solve(tail, 0.05)) < 1e-8
    scheffe = np.sqrt((size + 1) * stats.f.isf(0.05, size + 1, df))
    assert abs(fit.sim_band("all").critical_value - scheffe) < 1e-8


def test_naimans_bound_is_exact_for_a_one_sided_line_and_above_on_a_curve():
    line, cubic = sc.ols("sbp ~ age", MEN), sc.ols("sbp ~ bs(age, df=3)", MEN)
    tube, exact = (line.sim_band(method=m, side="lower").critical_value for m in ("tube", "exact"))
    assert tube == pytest.approx(exact, abs=1e-6)
    assert 0 < cubic.sim_band(method="tube").critical_value - cubic.sim_band().critical_value < 0.08


def test_the_tube_formula_on_a_surface_is_sun_and_loaders():
    fit = sc.ols("sbp ~ birthweight + age", sc.datasets.load("infant_blood_pressure"))
    rows = np.array([[1, 92, 2], [1, 149, 2], [1, 149, 5], [1, 92, 5]]) @ np.linalg.cholesky(
        fit.cov_params()
    )
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    boundary = np.arccos((rows * np.roll(rows, 1, axis=0)).sum(axis=1)).sum()
    triangles = (rows[[0, 1, 2]], rows[[0, 2, 3]])
    area = sum(
        2 * np.arctan2(abs(np.linalg.det(t)), 1 + (t * np.roll(t, 1, axis=0)).sum())
        for t in triangles
    )

    def tail(c, df=14):
        surface = area / np.pi * c * stats.t.pdf(c, df)
        return (
            surface + boundary / (2 * np.pi) * (1 + c**2 / df) ** (-df / 2) + 2 * stats.t.sf(c, df)
        )

    band = fit.sim_band(method="tube")
    assert abs(band.critical_value - solve(tail, 0.05)) < band.critical_value_error


def balanced_groups(groups):
    data = pd.DataFrame({"g": np.arange(4 * groups) % groups})
    return sc.ols("y ~ C(g)", data.assign(y=np.random.default_rng(0).normal(size=len(data))))


def quartic():
    data = sc.datasets.load("perinatal_mortality").query("group == 'black'")
    return sc.ols("loglog_rate ~ bs(birthweight, df=4, degree=4)", data)


@pytest.mark.parametrize("groups", [4, 10])
def test_the_error_bound_holds_tukeys_constant_in_97_of_100_runs(groups):
    fit = balanced_groups(groups)
    truth = stats.studentized_range.isf(0.05, groups, 3 * groups) / np.sqrt(2)
    runs = [fit.compare_groups(rng=seed, rtol=1e-3) for seed in range(100)]
    assert sum(abs(r.critical_value - truth) <= r.critical_value_error for r in runs) >= 97
    assert all(r.critical_value_error <= 1e-3 * r.critical_value * 1.001 for r in runs)


def test_the_error_bound_holds_a_curves_constant_in_97_of_100_runs():
    fit = quartic()
    truth = fit.sim_band(rtol=3e-5).critical_value
    runs = [fit.sim_band(rng=seed) for seed in range(100)]
    assert abs(truth - 2.9853) < 3e-4
    assert sum(abs(r.critical_value - truth) <= r.critical_value_error for r in runs) >= 97
    assert max(r.critical_value_error for r in runs) < 1e-3


def test_the_budget_ends_a_default_run_but_not_one_with_rtol(monkeypatch):
    monkeypatch.setattr(simulate, "BUDGET", 1e6)
    fit = balanced_groups(10)
    early, asked = fit.compare_groups(), fit.compare_groups(rtol=3e-4)
    assert (
        asked.critical_value_error < 3.01e-4 * asked.critical_value < early.critical_value_error / 2
    )
    assert abs(early.critical_value - asked.critical_value) < early.critical_value_error
    assert "stopped at a relative error" in early.summary().as_text()


def test_only_an_approximate_fit_settles_for_a_larger_error(monkeypatch):
    monkeypatch.setattr(simulate, "_SMALL_BUDGET", 0)
    data = pd.DataFrame({"g": range(10)})
    fit = sc.from_estimates(np.zeros(10), np.eye(10), formula="y ~ 0 + C(g)", data=data)
    truth = stats.studentized_range.isf(0.05, 10, np.inf) / np.sqrt(2)
    runs = [fit.compare_groups(rng=seed) for seed in range(10)]
    assert all(abs(r.critical_value - truth) <= r.critical_value_error < 1e-3 * truth for r in runs)
    assert runs[0].critical_value_error > 3e-4 * truth
    assert "stopped at" not in str(runs[0].summary())
    for tight in (fit.compare_groups(rtol=3e-4), balanced_groups(10).compare_groups()):
        assert tight.critical_value_error <= 3.01e-4 * tight.critical_value


def test_an_accuracy_out_of_reach_is_refused():
    with pytest.raises(sc.SimconfError, match="rtol=1e-06 is out of reach"):
        balanced_groups(30).compare_groups(rtol=1e-6)


def test_digits_repeat_and_numpys_global_state_is_left_alone():
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    fit = quartic()
    assert fit.sim_band().critical_value == fit.sim_band().critical_value
    assert (
        fit.sim_band(rng=1).critical_value
        == fit.sim_band(rng=np.random.default_rng(1)).critical_value
    )
    assert fit.sim_band(rng=1).critical_value != fit.sim_band(rng=2).critical_value
    assert (np.random.get_state()[1] == before).all()  # noqa: NPY002


def test_progress_goes_to_standard_error_when_asked(capsys):
    quartic().sim_band()
    assert capsys.readouterr().err == ""
    quartic().sim_band(progress=True)
    captured = capsys.readouterr()
    assert "simulating" in captured.err
    assert captured.out == ""


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("size", [1, 2, 3, 4, 5, 8, 9, 60])
def test_draws_are_standard_normal(size, symmetric):
    draws = Sampler(size, True, np.random.default_rng(0), symmetric).draw(1024).astype(float)
    assert len(draws) == 1024 * REPLICATES
    np.testing.assert_allclose(draws.T @ draws / len(draws), np.eye(size), atol=0.03)
    assert (draws**4).mean() == pytest.approx(3, abs=0.1)


@pytest.mark.parametrize("df", [1, 2, 5, 38, 5000])
@pytest.mark.parametrize("c", [-0.7, 0.5, 2.5])
def test_the_percentile_law_at_one_point_is_noncentral_t(c, df):
    centre, spread, z, error = 1 - 1 / (4 * df), 1 / np.sqrt(2 * df), 1.3, 0.4
    angle = (np.arange(20_000) + 0.5) * 2 * np.pi / 20_000
    supports = np.sin(angle) + z * spread / error * np.cos(angle)
    law = PercentileLaw(2, df, centre, spread)
    tail = law.tail(c, law.draws(np.column_stack([np.sin(angle), np.cos(angle)]), supports))
    assert tail.mean() == pytest.approx(
        stats.nct.sf(c - z / (centre * error), df, -z / error), abs=2e-5
    )
