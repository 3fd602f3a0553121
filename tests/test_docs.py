"""The manual's code runs and prints what the manual shows; so do the examples."""

import inspect
import re
import runpy
from pathlib import Path

import pytest

import simconf as sc

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"```python\n(.*?)```\n(?:```text\n(.*?)```)?", re.DOTALL)
API = runpy.run_path(str(ROOT / "docs" / "build_api.py"))


def read(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize("page", [p for p in PAGES if "```python" in read(p)], ids=lambda p: p.name)
def test_code_blocks_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code, shown in BLOCK.findall(read(page)):
        exec(code, names)
        assert capsys.readouterr().out.split() == shown.split()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", read(page)):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", read(target))
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_api_reference_is_current_and_complete():
    assert read(ROOT / "docs" / "api.md") == API["page"]()
    documented = {name.split(".")[0] for names in API["GROUPS"].values() for name in names.split()}
    assert documented == set(sc.__all__)


@pytest.mark.parametrize("name", sorted(set(sc.__all__) - {"datasets"}))
def test_everything_public_has_an_example(name):
    item = getattr(sc, name)
    own = [member for _, member, _ in API["members"](item)] if inspect.isclass(item) else []
    assert all(">>>" in inspect.getdoc(member) for member in [item, *own])


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_examples_run_and_save_their_work(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    (saved,) = tmp_path.iterdir()
    assert saved.stat().st_size > 10_000
    assert capsys.readouterr().out
