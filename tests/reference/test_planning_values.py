"""Powers and sample sizes against values from R, closed forms and quadrature, made without simconf.

The t tests are R's power.t.test(strict=TRUE), the crossover PowerTOST's power.TOST, and the trend
test DoseFinding's powMCT. Dunnett's and Tukey's are by quadrature, checked with mvtnorm's pmvt.
"""

import numpy as np
import pandas as pd
import pytest

import simconf as sc

SEQUENCES = pd.DataFrame({"subject": [1, 1, 2, 2], "period": [1, 2] * 2, "drug": list("RTTR")})


def groups(means, n=None, **options):
    design = {"g": list("ABCD"[: len(means)])}
    return sc.plan("y ~ 0 + g", design, n, means, **options)


def least(found, n, at_n, one_step_below, precision):
    frame = found.to_frame()
    assert found.n == n == frame["n"][0]
    assert frame["power"].tolist() == pytest.approx([at_n, one_step_below], abs=precision)


def test_two_sample_t_test():
    ask = groups([0, 0.5], 40).compare_groups()
    unequal = groups([0, 0.5], 60, allocation=[1, 3]).compare_groups()
    one_sided = groups([0, 0.5], 40).compare_groups(side="lower")
    found = [ask.power("global"), unequal.power("global"), one_sided.power()]
    assert found == pytest.approx([0.3379390289, 0.3781778076, 0.4633743493], abs=1e-8)
    least(ask.sample_size(0.8, claim="global"), 128, 0.8014595579, 0.7951683381, 1e-8)
    assert 0.5 * ask.detectable(0.8, claim="global") == pytest.approx(0.9091290327, abs=1e-7)


@pytest.mark.parametrize(
    ("counts", "difference", "power"),
    [
        ((50, 50), 0.1, 0.5425179439),
        ((30, 90), 0.1, 0.4774175655),
        ((15, 15), 0.1, 0.005486097819),
        ((50, 50), 0.5, 0.04955034459),
    ],
)
def test_two_one_sided_tests(counts, difference, power):
    found = groups([0, difference], allocation=counts).equivalence_test(margin=0.5).power()
    assert abs(found - power) <= found.error < 2e-7


def test_size_for_two_one_sided_tests():
    found = groups([0, 0.1]).equivalence_test(margin=0.5).sample_size(0.8)
    least(found, 164, 0.8028514254, 0.7977611685, 1e-8)


def test_crossover():
    def ask(design, **options):
        formula, truth = "np.log(y) ~ C(subject) + period + drug", {"drug[T.T]": np.log(0.95)}
        plan = sc.plan(formula, design, truth=truth, sigma=np.log(1 + 0.25**2) ** 0.5, **options)
        return plan.equivalence_test("drug", margin=(0.8, 1.25), scale="ratio")

    listed = pd.concat([SEQUENCES.eval(f"subject = subject + {2 * i}") for i in range(8)])
    for n, power in ((10, 0.2149559381), (15, 0.4581458235)):
        assert ask(SEQUENCES, n=n, subject="subject").power() == pytest.approx(power, abs=1e-7)
        assert ask(listed[: 2 * n]).power() == pytest.approx(power, abs=1e-7)
    for design in (SEQUENCES, listed):
        found = ask(design, subject="subject").sample_size(0.8)
        least(found, 28, 0.8074394642, 0.7760553376, 1e-7)


def test_width():
    ask = groups([0, 0], 100).compare_groups()
    assert [ask.width(), ask.width(0.562384247)] == pytest.approx([0.7917646307, 0.8], abs=1e-9)
    assert ask.sample_size(width=0.8, assurance=0.9).n == 116
    for n, assurance in ((116, 0.9106215111), (114, 0.8836143357)):
        assert groups([0, 0], n).compare_groups().width(assurance) == pytest.approx(0.8, abs=1e-9)


def test_pilot():
    y = np.tile([-1, 1], 6) * (10 / 12) ** 0.5
    pilot = sc.ols("y ~ g", {"y": y, "g": np.repeat(["A", "B"], 6)})
    for plan in (pilot.plan(n=128, truth=[0, 0.5]), groups([0, 0.5], 128, sigma=1, sigma_df=10)):
        ask = plan.compare_groups()
        assert ask.power("global") == pytest.approx(0.74468832, abs=1e-7)
        least(ask.sample_size(0.8, claim="global"), 152, 0.8020432459, 0.7978586825, 1e-7)


def test_shelf_life():
    months = {"month": [0, 3, 6, 9, 12, 18, 24]}
    plan = sc.plan("y ~ month", months, truth=lambda p: 100 - 0.1 * p["month"], sigma=0.8)
    ask = plan.sim_band({"month": 30}, side="lower", method="pointwise")
    assert ask.power(value=95) == pytest.approx(0.6747315759, abs=1e-8)


def within_its_error(ask, powers):
    for claim, power in powers.items():
        found = ask.power(claim)
        assert abs(found - power) <= found.error < 1e-3


def test_dunnett():
    ask = groups([0, 0, 0.6, 0.9], 80).compare_groups(control="A")
    within_its_error(ask, {"global": 0.7197413, "any": 0.7122417, "all": 0.2756537})
    within_its_error(ask, {"C - A": 0.3147033, "D - A": 0.6731921})
    least(ask.sample_size(0.8), 100, 0.8156577, 0.7978841, 5e-4)
    least(ask.sample_size(0.8, claim="all"), 232, 0.8043215, 0.7963010, 5e-4)


def test_tukey():
    ask = groups([0, 0, 0.8, 0.8], 80).compare_groups()
    within_its_error(ask, {"global": 0.7967492, "any": 0.7965686, "all": 0.1485652})
    within_its_error(ask, dict.fromkeys(["C - A", "D - A", "C - B", "D - B"], 0.4656167))


def test_two_lines():
    def plan(intercept, slope):
        design = {"x": [0, 2.5, 5, 7.5, 10], "g": ["A", "B"]}
        return sc.plan("y ~ x * g", design, 40, {"g[T.B]": intercept, "x:g[T.B]": slope})

    within_its_error(plan(0, 0).compare_groups("g"), {"global": 0.05})
    # This one was simulated, with a standard error of 0.00035.
    assert plan(0.2, 0.1).compare_groups("g").power("global") == pytest.approx(0.574753, abs=1e-3)
    within_its_error(plan(0.1, 0.02).equivalence_test("g", margin=1.5), {"any": 0.4521827})


def test_multiple_contrast_test():
    def beta(first, second):
        return lambda dose: (dose / 200) ** first * (1 - dose / 200) ** second

    shapes = {
        "line": lambda dose: dose,
        "hyperbola": lambda dose: dose / (25 + dose),
        "sigmoid": lambda dose: 1 / (1 + np.exp((50 - dose) / 10.88111)),
        "growth": lambda dose: np.exp(dose / 85),
        "early": beta(0.33, 2.31),
        "late": beta(1.39, 1.39),
    }
    doses, fine = np.array([0.0, 10, 25, 50, 100, 150]), np.linspace(0, 150, 601)
    truths = {n: 0.4 * (f(doses) - f(0.0)) / np.ptp(f(fine)) for n, f in shapes.items()}

    def ask(each):
        plan = sc.plan("y ~ 0 + C(dose)", {"dose": doses}, 6 * each, truths)
        return plan.trend_test("dose", shapes, side="lower")

    expected = {
        50: [0.701527, 0.684367, 0.851297, 0.670714, 0.733339, 0.677366],
        61: [0.782129, 0.765141, 0.911222, 0.755112, 0.818384, 0.760002],
        62: [0.788454, 0.771556, 0.915367, 0.761809, 0.824826, 0.766552],
    }
    for each, powers in expected.items():
        assert ask(each).power().tolist() == pytest.approx(powers, abs=1e-3)
    assert ask(50).sample_size(0.8).n == 6 * 62
