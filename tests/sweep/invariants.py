"""What must hold of every result. Each check takes a case and its result."""

import contextlib
import pickle
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sweep.cases import NotFitted, draw
from sweep.tables import FITS, START

import simconf as sc


def _answer(case):
    result = case.ask()
    if isinstance(result, sc.SimconfError) and re.search("spoilt|not finite", str(result)):
        raise NotFitted  # statsmodels' fits of a singular design depend on rounding.
    assert not isinstance(result, sc.SimconfError), f"{case} is refused: {result}"
    return result


def _null(case):
    return 1.0 if str(case.value("scale")).endswith("ratio") else 0.0


def _as_days(column):
    return (column - START) / pd.Timedelta(1, "D") if column.dtype.kind == "M" else column


def _numbers(result):
    table = result.to_frame().apply(_as_days).assign(constant=getattr(result, "critical_value", 0))
    return table.select_dtypes(["number", "bool"]).astype(float)


def is_reported_and_pickled(case, result):
    summary, loaded = result.summary(), pickle.loads(pickle.dumps(result))
    for text in (summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_markdown()):
        assert not re.search(r"\bnan\b|np\.float", text), text
    assert loaded.summary().as_csv() == summary.as_csv()
    pd.testing.assert_frame_equal(loaded.to_frame(), result.to_frame())


def is_plotted(case, result):
    try:
        if hasattr(result, "plot"):
            assert all(ax.has_data() for ax in np.ravel(result.plot()))
    except sc.SimconfError as refusal:
        assert re.search(r"along=|at=|which=|to_frame", str(refusal)), refusal
    finally:
        plt.close("all")


def limits_are_in_order(case, result):
    table = result.to_frame()
    assert len(table)
    if "pvalue" in table:
        tested = table.query("df_num != 0") if "df_num" in table else table
        assert tested["pvalue"].between(0, 1).all()
    if hasattr(result, "sets"):
        assert list(map(len, result.sets)) == list(table["pieces"])
        ends = (pair for own in result.sets for pair in own if np.inf not in pair)
        assert not any(low > high for low, high in ends if low != -np.inf)
    elif "lower" in table:
        assert (table["lower"] <= table["upper"]).all()
        known = table.dropna(subset="estimate")
        slack = 1e-9 * known["estimate"].abs()
        assert known["estimate"].between(known["lower"] - slack, known["upper"] + slack).all()
    if isinstance(result, sc.Band):
        limits = ["estimate", "lower", "upper"]
        np.testing.assert_allclose(result.predict(table)[limits], table[limits], 1e-6, 1e-9)


def _verdicts_agree(case, result):
    table, alpha, null = result.to_frame(), case.value("alpha", 0.05), _null(case)
    if isinstance(result, sc.Equivalence):
        low, high = result.margin
        sides = {"non-inferiority": [0], "non-superiority": [1]}.get(result.alternative, [0, 1])
        inside = np.array([table["lower"] > low, table["upper"] < high])[sides].all(axis=0)
        assert list(inside) == list(table["pvalue_unadjusted"] < alpha)
        assert list(table["equivalent"]) == list(table["pvalue"] < alpha)
        assert result.equivalent == inside.all() == (result.pvalue < alpha)
    elif isinstance(result, sc.TrendTest):
        assert list(table["reject"]) == list(table["pvalue"] < alpha)
    elif "pvalue" in table and "lower" in table:
        if isinstance(result, sc.Intervals):
            excludes = (table["lower"] > 0) | (table["upper"] < 0)
            assert list(excludes) == list(table["pvalue"] < alpha)
            return
        assert list(table["reject"]) == list(table["pvalue"] < alpha)
        for label, row in table.iterrows():
            grid = result[label].to_frame()
            slack = 1e-4 * (grid["estimate"].abs().max() + grid["se"].max())
            assert row["lower"] - slack <= grid["lower"].min()
            assert row["upper"] + slack >= grid["upper"].max()
            excludes = ((grid["lower"] > null + slack) | (grid["upper"] < null - slack)).any()
            assert row["reject"] or not excludes
            if row["reject"] and not excludes and np.isfinite(row["estimate"]):
                assert len(grid) > 50, "a difference is found at none of the region's few points"
        if case.value("contrasts") != "all":
            assert result.pvalue == pytest.approx(table["pvalue"].min())


def _band_agrees_with_its_test(case, band):
    """A value that a limit just excludes is rejected, and one that the limits hold is not."""
    table, sign = band.to_frame(), -1 if case.value("side") == "upper" else 1
    estimate = sign * table["estimate"]
    near, far = (sign * table[name] for name in ["lower", "upper"][::sign])
    room = (estimate - near)[near.idxmax()]
    if not room > 1e-6 * table["se"].max():  # The limits meet, as at a reference.
        return
    assert band.test(sign * (near.max() - 0.02 * room)).pvalue < band.alpha
    value = near.max() + 0.2 * room
    # Only along one bounded variable does the grid show how far the limits reach.
    shown = len(_free(band) - {"g", "h", "k"}) <= 1 and "inf" not in str(band.region)
    if (
        shown
        and "reference" not in case.options
        and (value < far - 0.2 * (far - estimate).clip(upper=room)).all()
    ):
        assert band.test(sign * value).pvalue > band.alpha


def verdicts_agree(case, result):
    if isinstance(result, sc.Band):
        with contextlib.suppress(sc.SimconfError):  # Not every band has a test.
            _band_agrees_with_its_test(case, result)
    elif isinstance(result, sc.ConfidenceEllipsoid):
        zeros = np.zeros(len(result.to_frame()))
        assert result.contains(zeros) == (result.test().pvalue >= result.alpha)
    else:
        _verdicts_agree(case, result)


def _pvalues(result):
    if isinstance(result, sc.Band):
        try:
            return np.array([result.test(result.to_frame()["estimate"].median()).pvalue])
        except sc.SimconfError:
            return np.zeros(0)
    table = (result.test() if isinstance(result, sc.ConfidenceEllipsoid) else result).to_frame()
    return table.filter(like="pvalue").to_numpy(float).ravel()


def _assert_same_pvalues(found, expected):
    """Simulated p-values have an error, which is a larger share of the smaller ones."""
    found, expected = (np.log(np.nan_to_num(p, nan=1).clip(1e-6)) for p in (found, expected))
    assert (abs(found - expected) <= 0.03 - 0.05 * expected).all(), np.exp([found, expected])


def pvalues_do_not_depend_on_alpha(case, result):
    """The other alpha lies beside a p-value, where a verdict is most easily wrong."""
    pvalues = _pvalues(result)
    constants = getattr(result, "critical_values", (0, 0))
    if np.isfinite(constants).all() and constants[0] != constants[1]:
        return  # An asymmetric band chooses the ratio of its two constants for its own level.
    if len(pvalues) and not isinstance(result, sc.HypothesisTest | sc.JointTests):
        near = pvalues[abs(np.log(pvalues.clip(1e-9) / 0.05)).argmin()]
        other = case.given(alpha=f"{np.clip(1.1 * near, 0.011, 0.3):.4f}")
        again = _answer(other)
        _assert_same_pvalues(_pvalues(again), pvalues)
        verdicts_agree(other, again)


def _assert_same_answer(case, result, other):
    """Limits may differ by the errors of the two constants, and by one factor for the units."""
    again, expected = _answer(other), result.to_frame()
    x, y = other.setting.x_unit, other.setting.y_unit
    if isinstance(result, sc.Band):
        points = expected.assign(x=expected["x"] * x) if "x" in expected else expected
        found = again.predict(points)
    else:
        found = again.to_frame()
        _assert_same_pvalues(_pvalues(again), _pvalues(result))
    if "lower" not in expected:
        return
    columns = ["estimate", "lower", "upper"]
    found, expected = (own[columns].apply(_as_days).to_numpy(float) for own in (found, expected))
    if isinstance(result, sc.Equivalence) and result.pvalue < 1e-50 and "slope" in case.arguments:
        # The statistic is then flat along a ridge, and the estimate may be from any point of it.
        found, expected = (table * [np.nan, 1, 1] for table in (found, expected))
    if _null(case):
        with np.errstate(divide="ignore"):
            found, expected = np.log(found), np.log(expected)
    error = sum(own.critical_value_error / abs(own.critical_value) for own in (result, again))
    if "conservative, corrected" in result.method:
        error += 0.013  # The fewest df are sought among a sample of the region's rows.
    spread = np.nan_to_num(abs(expected - expected[:, :1]), nan=0, posinf=0)
    size = abs(np.nan_to_num(expected, posinf=0, neginf=0))
    allowed = (3 * error + 2e-3) * np.where(np.isnan(expected[:, :1]), size, spread)
    if "se" in result.to_frame() and hasattr(result, "sets"):
        # Fieller's limits move ever faster with the constant as they near infinity.
        allowed *= 1 + np.nan_to_num(spread / result.to_frame()[["se"]].to_numpy())
    allowed += 2e-3 * (size + spread.max(axis=1, keepdims=True)) + 1e-9
    with np.errstate(invalid="ignore"):
        same = [
            (abs(found / unit - expected) <= allowed)
            | np.isclose(found / unit, expected, atol=0, equal_nan=True)
            for unit in (1, x, y, 1 / x, y / x)
        ]
    wrong = ~max(same, key=np.sum).all(axis=1)
    assert not wrong.any(), f"{found[wrong][:3]} for {expected[wrong][:3]}"


def _is_about_coefficients(case):
    return case.procedure in ("sim_intervals", "confidence_ellipsoid") or "terms" in case.arguments


def row_order_does_not_matter(case, result):
    _assert_same_answer(case, result, case.written(shuffled=True))


def coding_does_not_matter(case, result):
    if not _is_about_coefficients(case):
        _assert_same_answer(case, result, case.written(coding="C(g, Sum)"))


def units_do_not_matter(case, result):
    if _is_about_coefficients(case):
        return
    if _null(case) and {"margin", "slope"} <= set(case.arguments):
        return  # A ratio for each unit of x would need a margin that is a power of this one.
    other = case.written(x_unit=64.0)
    if FITS[case.setting.fit].identity and "relative" not in case.arguments:
        other = other.written(y_unit=2.0**-7)
    if "margin" in case.arguments:
        unit = f"Y**{'standardized' in case.arguments:d} * X**{'slope' in case.arguments:d}"
        other = other.given(margin=f"np.divide({case.arguments['margin']}, {unit}).tolist()")
    _assert_same_answer(case, result, other)


def _scales_coincide(case, result, default):
    fit, scale = FITS[case.setting.fit], case.value("scale")
    if fit.response.startswith("np.log") or case.setting.fit.startswith("PHReg"):
        return scale in ("link", "response") or (scale == "original" and fit.response == "time")
    return fit.identity or scale == "original"


def _is_one_function(case, result, default):
    plain = case.given(side=None, shape=None)
    least, most = (plain.given(method=name).ask() for name in ("'pointwise'", "'scheffe'"))
    return least.critical_value == pytest.approx(most.critical_value)


def _methods_coincide(case, result, default):
    """Some methods are exact for some families. On few df, a correction's floor is pointwise."""
    if case.value("method") in ("scheffe", "tube", "tukey", "mee", "mee-exact"):
        return result.method != default.method
    floored = case.value("method") == "pointwise" and "corrected" in result.method and result.df < 5
    return floored or _is_one_function(case, result, default)


def _free(result):
    """The variables that vary over a result's region, and on which it depends."""
    region = result.region or {}
    return {name for name in region if isinstance(region[name], tuple | list)}


def _region_is_idle(case, result, default):
    region = case.value("region")
    # Two regions may share their extremes or sets, and an unbounded one is listed over the data.
    may_share = not isinstance(result, sc.Band | sc.Comparison) or "inf" in str(result.region)
    if may_share and str(result.region) != str(default.region):
        return True
    if isinstance(region, str) and region == "all" and "inf" in str(default.region):
        return True
    if isinstance(region, dict | pd.DataFrame):
        return not _free(default) & {name for name in region if region[name] is not None}
    return len(_free(default) & {"x", "z", "w", "day"}) <= isinstance(region, sc.Hull)


def _pair_regions_are_idle(case, result, default):
    if isinstance(result, sc.Equivalence):
        return True  # Its table shows only the extremes.
    table = default[next(label for label in default if "c - a" in label or "c / a" in label)]
    table = table.to_frame().assign(every=0)
    others = [name for name in table if name not in ("x", "estimate", "se", "lower", "upper")]
    return table.groupby(others, observed=True)["estimate"].agg(np.ptp).max() < 1e-6


def _no_others(case, result, default):
    region = case.value("region", {})
    named = set(region) if isinstance(region, dict | pd.DataFrame) else {"x", "z", "w", "day"}
    if hasattr(result, "sets"):  # The dose stays free.
        named |= set(case.value("reference", ()))
        return len(_free(default) - named) <= 1 and _free(default) == _free(result)
    return _free(default) <= named | set(case.value("reference", ()))


def _is_cut_off(case, result, default):
    """The sets fill the region, or miss it."""
    table = result.to_frame()
    return hasattr(result, "sets") and (table["cut_off"] | (table["pieces"] == 0)).all()


def _offset_cancels(case, result, default):
    """It does so from a difference or a slope on the link scale, and so from its ratio."""
    if case.procedure in ("sim_band", "effective_dose") and "reference" not in case.options:
        return _is_cut_off(case, result, default)
    return case.value("scale") not in ("response", "original") or FITS[case.setting.fit].identity


#: When an option rightly changes nothing, given the case, its result, and that without the option.
IDLE = {
    "group": lambda case, result, default: default.to_frame().index.equals(result.to_frame().index),
    "contrasts": lambda case, result, _: (
        "control" in case.options or result.to_frame().index.get_level_values(-1).nunique() == 1
    ),
    "scale": _scales_coincide,
    "method": _methods_coincide,
    "shape": _is_one_function,
    "region": _region_is_idle,
    "others": _no_others,
    "pair_regions": _pair_regions_are_idle,
    "replicates": lambda case, *_: np.size(case.value("y")) == 1,
    "symmetric": lambda case, *_: "side" in case.options,
    "weights": _is_cut_off,
    "side": lambda case, *results: (
        case.value("method") == "scheffe" and _is_cut_off(case, *results)
    ),
    "offset": _offset_cancels,
}


def no_option_is_ignored(case, result):
    for name in case.options:
        nonsense = case.given(**{name: "'nonsense'"})
        assert isinstance(nonsense.ask(), sc.SimconfError), f"{nonsense} is accepted"
        default = case.given(**{name: None}).ask()
        if not isinstance(default, sc.SimconfError) and _numbers(default).equals(_numbers(result)):
            assert name in IDLE and IDLE[name](case, result, default), f"{name} changes nothing"


ALWAYS = [limits_are_in_order, is_reported_and_pickled, is_plotted, verdicts_agree]
#: These ask again, so the short run takes them in turns.
BY_ASKING_AGAIN = [
    pvalues_do_not_depend_on_alpha,
    row_order_does_not_matter,
    coding_does_not_matter,
    units_do_not_matter,
    no_option_is_ignored,
]


def sweep(fit, procedure, seed, formulas, checks):
    if found := draw(fit, procedure, seed, formulas):
        print(found[0])  # pytest shows the call if a check fails.
        for check in checks:
            with contextlib.suppress(NotFitted):
                check(*found)
