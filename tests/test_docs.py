"""The manual's code runs and prints what the manual shows; so do the examples."""

import contextlib
import inspect
import io
import re
import runpy
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from oracles import grid
from scipy import optimize, stats

import simconf as sc

ROOT = Path(__file__).parents[1]
TUTORIALS = sorted((ROOT / "docs" / "tutorials").glob("*.md"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), *TUTORIALS]
BLOCK = re.compile(r"```python\n(.*?)```\n(?:```text\n(.*?)```)?", re.DOTALL)
DECIMAL = re.compile(r"-?\d+\.\d+")
#: A constant that allows for a noisy covariance moves within its stated error from one BLAS to
#: another, which can change the last digit of a limit on these pages.
CORRECTED = {"event-study.md", "longitudinal-trial.md"}


def read(page):
    return page.read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Run a page's code once, and give its variables, and what each block printed and showed."""

    @cache
    def run(name):
        (page,) = (page for page in PAGES if page.name == name)
        names, outputs = {}, []
        with pytest.MonkeyPatch.context() as patch:
            patch.chdir(tmp_path_factory.mktemp("page"))
            for code, shown in BLOCK.findall(read(page)):
                with contextlib.redirect_stdout(io.StringIO()) as printed:
                    exec(code, names)
                outputs.append((printed.getvalue(), shown))
        return names, outputs

    return run


@pytest.mark.parametrize("name", [page.name for page in PAGES if "```python" in read(page)])
def test_code_blocks_print_what_is_shown(name, run):
    for printed, shown in run(name)[1]:
        if name in CORRECTED:
            for ours, theirs in zip(DECIMAL.findall(printed), DECIMAL.findall(shown), strict=True):
                last_digit = 10.0 ** -len(theirs.partition(".")[2])
                assert float(ours) == pytest.approx(float(theirs), abs=1.01 * last_digit)
            printed, shown = DECIMAL.sub("0", printed), DECIMAL.sub("0", shown)
        assert printed.split() == shown.split()


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.name)
def test_a_tutorial_quotes_only_numbers_that_it_shows(page):
    """Each decimal in the prose is in the code or its output, perhaps rounded or in per cent."""
    text = read(page)
    blocks = " ".join(code + shown for code, shown in BLOCK.findall(text))
    shown = np.array(re.findall(r"\d+(?:\.\d+)?", blocks), float)
    for quoted, decimals, unit in re.findall(r"(\d+\.(\d+))(%| percentage)?", BLOCK.sub("", text)):
        gaps = np.abs(np.append(shown, 100 * shown if unit else []) - float(quoted))
        assert gaps.min() <= 0.501 * 10.0 ** -len(decimals), quoted


def crossing(fit, limit, alpha, value, span, variable, **held):
    """Where one of statsmodels' own pointwise limits meets a value."""

    def gap(x):
        point = pd.DataFrame([{variable: x, **held}])
        return fit.get_prediction(point).summary_frame(alpha)[limit].item() - value

    return optimize.brentq(gap, *span, xtol=1e-9)


def test_shelf_life_follows_ich_q1e(run):
    page, _ = run("shelf-life.md")
    separate = smf.ols("content ~ years * C(batch)", page["batches"]).fit()
    slopes = sm.stats.anova_lm(separate).loc["years:C(batch)", "PR(>F)"]
    assert slopes < 0.25
    assert page["pvalue"] == pytest.approx(slopes)
    for batch in (1, 2, 3):
        # One end of a 90% interval is a one-sided 95% limit.
        years = crossing(separate, "mean_ci_lower", 0.1, 95, (0, 5), "years", batch=batch)
        times = page["fit"].effective_dose(95, method="pointwise", side="lower").to_frame()
        assert times.loc[(batch, 95), "lower"] == pytest.approx(years)
        assert page["mean"].significant_region(95, at={"batch": batch})[0][1] == pytest.approx(
            years
        )
        assert page["units"].significant_region(95, at={"batch": batch})[0][1] < years


@pytest.mark.parametrize(
    ("starts", "slopes", "terms"),
    [
        ([100, 100, 100], [-1.5, -1.5, -1.5], "years"),
        ([101, 100, 99.3], [-1.5, -1.5, -1.5], "years + C(batch)"),
        ([100, 100, 94.9], [-1.5, -1.5, -1.5], "years + C(batch)"),
        ([100, 99, 98], [-0.1, -0.1, -0.1], "years + C(batch)"),
        ([100, 100, 100], [-0.05, -1.6, -2.4], "years * C(batch)"),
        ([100, 100, 100], [0.8, -1.6, -2.4], "years * C(batch)"),
    ],
    ids=["one line", "one slope", "fails at once", "stable", "one flat", "one rising"],
)
def test_the_shelf_life_recipe_serves_every_outcome(starts, slopes, terms, monkeypatch, capsys):
    batches = grid(batch=[1, 2, 3], years=[0, 0.25, 0.5, 0.75, 1, 1.5, 2])
    noise = np.tile(np.random.default_rng(4).normal(0, 0.4, 7), 3)
    batches["content"] = np.repeat(starts, 7) + np.repeat(slopes, 7) * batches["years"] + noise
    monkeypatch.setattr(sc.datasets, "load", lambda name: batches)
    page, (pooling, mean, units) = {}, BLOCK.findall(read(ROOT / "docs" / "shelf-life.md"))
    exec(pooling[0] + mean[0], page)
    found = re.findall(r"(at least )?([\d.]+) years", capsys.readouterr().out)
    points = grid(batch=[1, 2, 3], years=np.linspace(0, 4, 4001))
    lower = smf.ols(f"content ~ {terms}", batches).fit().get_prediction(points).conf_int(alpha=0.1)
    years = np.cumprod(lower[:, 0].reshape(3, -1) > 95, axis=1).sum(axis=1) / 1000
    years = years if "batch" in terms else years[:1]
    np.testing.assert_allclose([float(own) for _, own in found], years, atol=0.007)
    assert [bool(least) for least, _ in found] == (years > 4).tolist()
    exec(units[0], page)
    assert capsys.readouterr().out.count("Batch") == 3


@pytest.mark.parametrize(("case", "kind"), [("one reading", "obs"), ("the true mean", "mean")])
def test_calibration_inverts_the_limits_of_statsmodels(case, kind, run):
    fit = smf.ols("breathalyzer ~ blood_alcohol", sc.datasets.load("han_breathalyzer")).fit()
    ends = [
        crossing(fit, f"{kind}_ci_{side}", 0.05, 0.1, (0, 0.2), "blood_alcohol")
        for side in ("upper", "lower")
    ]
    assert run("responses.md")[0]["sets"][case].sets[0] == [pytest.approx(ends)]


def test_the_working_hotelling_band_is_as_named():
    fit = sc.ols("sbp ~ age", sc.datasets.load("blood_pressure_men"))
    constant = (2 * stats.f.ppf(0.95, 2, fit.df_resid)) ** 0.5
    assert fit.sim_band("all").critical_value == pytest.approx(constant)
    assert fit.sim_band(method="scheffe").critical_value == pytest.approx(constant)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", read(page)):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", read(target))
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_only_unambiguous_names_link_to_the_reference():
    pytest.importorskip("sphinx")
    links = runpy.run_path(str(ROOT / "docs" / "_ext" / "page_links.py"))
    targets = links["targets"]()
    assert targets["sim_band"] == targets["fit.sim_band"] == "simconf.SimResults.sim_band"
    assert targets["Equivalence.groups"] == "simconf.Equivalence.groups"
    assert (targets["sc.plan"], targets["fit.plan"]) == ("simconf.plan", "simconf.SimResults.plan")
    public = [getattr(sc, name) for name in sc.__all__]
    public += [item for cls in public if inspect.isclass(cls) for item in members(cls).values()]
    keywords = {
        name
        for function in filter(inspect.isfunction, public)
        for name in inspect.signature(function).parameters
    }
    assert not set(targets) & {"groups", "plan", "predict", *keywords, *dir(smf)}

    lines = ["Give `power` or ``width``, and see `simulate`."]
    links["unlink_parameters"](None, "method", "", sc.Prospect.sample_size, None, lines)
    assert lines == ["Give ``power`` or ``width``, and see `simulate`."]


def test_the_api_reference_lists_everything_public():
    """Building the manual also checks the members of each class, and those of `datasets`."""
    listed = re.findall(r"(?m)^   ~?([\w.]+)$", read(ROOT / "docs" / "api.rst"))
    procedures = [name for name, item in members(sc.SimResults).items() if callable(item)]
    assert sorted(listed) == sorted([*sc.__all__, *(f"SimResults.{name}" for name in procedures)])


def test_the_changelog_starts_at_this_version():
    assert re.search(r"(?m)^## (.*)", read(ROOT / "docs" / "changelog.md"))[1] == sc.__version__


def members(cls):
    return {
        name: item
        for base in cls.__mro__
        if base.__module__.startswith("simconf")
        for name, item in vars(base).items()
        if not name.startswith("_")
        and (inspect.isfunction(item) or isinstance(item, property | cached_property))
    }


@pytest.mark.parametrize("name", sorted(set(sc.__all__) - {"datasets"}))
def test_everything_public_has_an_example(name):
    """A property needs only its description."""
    item = getattr(sc, name)
    for member in [item, *(members(item).values() if inspect.isclass(item) else [])]:
        assert inspect.getdoc(member)
        assert ">>>" in inspect.getdoc(member) or isinstance(member, property | cached_property)


def documented_parameters(function):
    section = re.search(r"(?ms)^Parameters\n-+\n(.*?)(?=^\w+\n-+$|\Z)", inspect.getdoc(function))
    entries = re.findall(r"(?m)^[\w*][^:\n]*", section[1] if section else "")
    return re.findall(r"\w+", " ".join(entries))


@pytest.mark.parametrize("name", sc.__all__)
def test_every_public_parameter_is_documented(name):
    item = sc.datasets.load if name == "datasets" else getattr(sc, name)
    own = members(item).values() if inspect.isclass(item) else [item]
    for function in filter(inspect.isfunction, own):
        expected = set(inspect.signature(function).parameters) - {"self"}
        assert sorted(documented_parameters(function)) == sorted(expected), function.__qualname__


def test_the_readme_runs_an_example_that_exists():
    scripts = re.findall(r"python (examples/\S+)", read(ROOT / "README.md"))
    assert scripts
    assert all((ROOT / script).exists() for script in scripts)


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_examples_run_and_save_their_work(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    assert min(saved.stat().st_size for saved in tmp_path.iterdir()) > 10_000
    assert capsys.readouterr().out
