"""Summaries in every format."""

import csv
import html.parser
import io
import re
import shutil
import subprocess

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from specimens import HOSTILE, KINDS, hostile_results, specimen, words

import simconf as sc
from simconf.report.table import number, pvalue


@pytest.mark.parametrize("kind", KINDS)
def test_every_result_has_every_format(kind):
    result = specimen(kind)
    summary = result.summary()
    assert max(map(len, summary.as_text().splitlines())) <= 80
    assert str(summary) == repr(summary) == summary.as_text()
    assert summary._repr_html_() == summary.as_html()
    title = summary.as_text().split()[0]
    for text in (summary.as_html(), summary.as_latex(), summary.as_markdown(), summary.as_csv()):
        assert title in text
        assert not re.search(r"\bnan\b|np\.float", text.replace(",nan", ""))
    assert len(result.to_frame()) > 0
    assert repr(result).startswith("<") and "\n" not in repr(result)


def test_a_bands_summary_says_what_it_costs_and_what_follows():
    text = words(specimen("line"))
    assert "With 95% confidence, the mean of sbp lies between the limits at every point" in text
    assert "24% wider than pointwise intervals and 1.3% narrower than Scheffé's" in text
    assert "Method: exact" in text and "Critical value: 2.5139" in text
    logistic = words(specimen("logistic"))
    assert "asymptotic" in logistic and "exact" not in logistic and "response scale" in logistic


def test_failing_to_reject_is_never_read_as_equivalence():
    fit = sc.ols(
        "content ~ years * C(batch)", sc.datasets.load("drug_stability").query("batch in (5, 6)")
    )
    text = words(fit.compare_groups())
    assert "No difference is significant" in text and "may still be as large as its limits" in text
    assert "Equivalence is not shown" in words(fit.equivalence_test(margin=0.1))


def test_a_tiny_simulated_p_value_is_a_bound():
    assert pvalue(3e-7, simulated=True) == "< 0.0001"
    assert pvalue(3e-7, simulated=False) == "3.0e-07"
    assert "< 0.0001" in words(specimen("intervals"))


@settings(derandomize=True, database=None)
@given(st.floats(-1e15, 1e15), st.integers(-14, 10))
def test_a_number_is_shown_to_its_resolution(value, power):
    resolution = max(10.0**power, abs(value) * 1e-12)
    assert abs(float(number(value, resolution)) - value) <= resolution
    assert len(number(value, resolution)) <= 22


@pytest.mark.parametrize("scale", [1e-9, 1e12])
def test_digits_suit_the_size_of_the_response(scale):
    data = sc.datasets.load("blood_pressure_men")
    band = sc.ols("sbp ~ age", data.assign(sbp=data["sbp"] * scale)).sim_band()
    row = next(
        line for line in band.summary().as_text().splitlines() if line.strip().startswith("18 ")
    )
    np.testing.assert_allclose(
        np.array(row.split()[1:], dtype=float), band.predict({"age": [18]}).iloc[0], rtol=3e-3
    )


class Page(html.parser.HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def test_labels_stay_text_in_html():
    page = Page("".join(result.summary().as_html() for result in hostile_results()))
    assert page.tags <= {"div", "table", "caption", "strong", "tr", "th", "td", "p", "span"}
    assert all(label in page.text for label in HOSTILE)


def test_labels_stay_text_in_markdown():
    for result in hostile_results():
        text = result.summary().as_markdown()
        unescaped = re.sub(r"\\.", "", text).replace("**", "")
        assert not set(unescaped) & set("<>$_`[]*")
        for table in re.findall(r"(?m)(?:^\|.*\n)+", unescaped):
            assert len({line.count("|") for line in table.splitlines()}) == 1
    assert r"a\|b" in hostile_results()[0].summary().as_markdown()


def test_labels_stay_text_in_csv_and_numbers_stay_numbers():
    for result in hostile_results():
        for row in csv.reader(io.StringIO(result.summary().as_csv())):
            for cell in row:
                assert not cell.startswith(("=", "+", "@", "-")) or re.fullmatch(
                    r"-[\d.e+-]+|-inf", cell
                )
    rows = list(csv.reader(io.StringIO(specimen("intervals").summary().as_csv())))
    assert (
        float(next(row for row in rows if row[:1] == ["age"])[1])
        == specimen("intervals").to_frame().loc["age", "estimate"]
    )


def test_long_and_wide_labels_fit_80_columns():
    assert all(max(map(len, r.summary().as_text().splitlines())) <= 80 for r in hostile_results())


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(tmp_path):
    results = [*map(specimen, KINDS), *hostile_results()]
    body = "\n\\clearpage\n".join(result.summary().as_latex() for result in results)
    source = f"\\documentclass{{article}}\n\\begin{{document}}\n{body}\n\\end{{document}}\n"
    (tmp_path / "all.tex").write_text(source, encoding="utf-8")
    command = [
        "pdflatex",
        "-interaction=nonstopmode",
        "-halt-on-error",
        "-no-shell-escape",
        "all.tex",
    ]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout[-1500:]
    assert r"R\&D\_50\%" in body
