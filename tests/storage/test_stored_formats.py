"""Results stored in each released format still open, whole, with the same numbers.

After raising the format, add its file with ``python tests/storage/test_stored_formats.py``.
"""

import dataclasses
import gzip
import io
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.gam.api import BSplines, GLMGam

import simconf as sc
from simconf.storage import schema
from simconf.storage.schema import CLASSES, FORMAT

FOLDER = Path(__file__).parent
#: Specimens that add no stored class, and are large or have no table.
LEFT_OUT = ("unbounded", "points", "prediction")


def numbers(result):
    if isinstance(result, sc.SimResults):
        result = result.sim_band(others="typical", method="scheffe")
    table = result.to_frame().select_dtypes("number")
    assert result.summary().as_text()
    return table.iloc[:: len(table) // 8 + 1].to_csv()


def load(version):
    return pickle.loads(gzip.decompress((FOLDER / f"format-{version}.pickle.gz").read_bytes()))


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_stored_results_open_with_their_numbers(version):
    for name, (pickled, expected) in load(version).items():
        found, expected = (
            pd.read_csv(io.StringIO(t)) for t in (numbers(pickle.loads(pickled)), expected)
        )
        pd.testing.assert_frame_equal(found[list(expected)], expected, rtol=1e-6, obj=name)


def test_the_files_hold_every_stored_class():
    stored = b"".join(own for v in range(1, FORMAT + 1) for own, _ in load(v).values())
    covered = {tag for tag in CLASSES if bytes([len(tag)]) + tag.encode() in stored}
    assert set(CLASSES) - covered <= {
        "study",
        "repetition",
        "plan",
        "floored",
        "users-width",
        "summary",
        "tabulation",
        "report",
        "table",
        "column",
        "region",
        "ellipsoid",
        "hull",
    }


def test_the_schema_holds_all_that_defines_each_class():
    """A new field must join the schema, or be listed here as one that changes no number."""
    left_out = {
        (tag, field.name)
        for tag, cls in CLASSES.items()
        for field in dataclasses.fields(cls)
        if field.name not in schema._ATTRIBUTES[tag].values()
    }
    assert left_out == {
        ("settings", name) for name in ("progress", "rough", "activity", "other_error")
    }
    assert set(schema.SCHEMA) == set(CLASSES)


def test_a_class_can_be_rearranged_without_a_migration(monkeypatch):
    stored = pickle.dumps(sc.Ellipsoid(2.5))
    for table in ("CLASSES", "TAGS", "_ATTRIBUTES"):
        monkeypatch.setattr(schema, table, dict(getattr(schema, table)))

    @schema.stored("ellipsoid")
    @dataclasses.dataclass
    class Rearranged:
        squared: float
        radius = property(lambda self: self.squared**0.5)
        from_stored = classmethod(lambda cls, radius: cls(radius**2))

    assert pickle.loads(stored) == Rearranged(6.25)
    assert schema.values_of(Rearranged(6.25)) == {"radius": 2.5}


def write():
    sys.path.insert(0, str(FOLDER.parent))
    from specimens import KINDS, growth

    people = sc.datasets.load("blood_pressure")
    line = sc.ols("sbp ~ age", people)
    spline = sc.ols("sbp ~ cr(age, df=3) + np.log(age) + center(age):sex", people)
    groups = {name: sc.ols("sbp ~ age", people.iloc[name::3]) for name in range(3)}
    estimates = {"params": line.params, "cov": line.cov_params(), "data": people}
    seen = pd.Timestamp("2020-01-01") + pd.to_timedelta(30 * people["age"], "D")
    flies = sc.logit(
        "killed + I(total - killed) ~ log_concentration", sc.datasets.load("fruit_fly_toxicity")
    )
    draws = np.random.default_rng(0).multivariate_normal(line.params, line.cov_params(), 500)
    splines = BSplines(people[["age"]], df=[6], degree=[3])
    smooth = GLMGam.from_formula("sbp ~ 1", people, smoother=splines, alpha=100.0)
    results = {
        **{name: make() for name, make in KINDS.items() if name not in LEFT_OUT},
        "singular spline": spline.sim_band(rtol=0.01),
        "two-segment": sc.ols("sbp ~ age * sex", people).sim_band(shape="two-segment", rtol=0.01),
        "three-segment": sc.ols("sbp ~ age * sex", people).sim_band(
            shape="three-segment", rtol=0.01
        ),
        "draws": sc.from_draws(draws, formula="sbp ~ age", data=people).sim_band(),
        "cox": sc.attach(smf.phreg("sbp ~ age", people).fit()).sim_band(reference={"age": 40}),
        "smooth": sc.attach(smooth.fit()).sim_band(rtol=0.01),
        "separate band": KINDS["separate bands"]()["male - female"],
        "tube": line.sim_band(method="tube"),
        "exact tolerance": line.tolerance_band(0.9, rtol=0.01),
        "tukey": sc.combine(groups).compare_groups(region={"age": 40}, method="tukey"),
        "unequal": sc.combine(groups, equal_var=False).compare_groups(rtol=0.01),
        "estimates": sc.from_estimates(formula="sbp ~ age", **estimates),
        "mean function": sc.from_estimates(formula="sbp ~ age", mean=growth, **estimates),
        "fit": spline,
        "dates": sc.ols(
            "sbp ~ I((seen - seen.min()).dt.days)", people.assign(seen=seen)
        ).sim_band(),
        "change of mean": flies.equivalence_test(
            terms="log_concentration", margin=0.5, scale="response"
        ),
    }
    stored = {name: (pickle.dumps(result, 4), numbers(result)) for name, result in results.items()}
    with open(FOLDER / f"format-{FORMAT}.pickle.gz", "xb") as file:
        file.write(gzip.compress(pickle.dumps(stored, 4), mtime=0))
    print({name: int(np.ceil(len(pickled) / 1e3)) for name, (pickled, _) in stored.items()})


if __name__ == "__main__":
    write()
