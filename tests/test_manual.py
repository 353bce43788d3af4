import doctest
import inspect
import re
import shlex
from pathlib import Path

import pytest

import ftr_dask
import ftr_dask.cases
import ftr_dask.report
from tests.helpers import ftr_here

ROOT = Path(__file__).parents[1]
MODULES = (ftr_dask, ftr_dask.cases, ftr_dask.report)
PUBLIC = [getattr(module, name) for module in MODULES for name in module.__all__]


def run_page(name):
    names, text = {}, (ROOT / "docs" / name).read_text(encoding="utf-8")
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(code, names)
        else:
            for line in code.splitlines():
                program, *words = shlex.split(line, comments=True)
                assert (program, (done := ftr_here(*words)).returncode) == ("ftr", 0), done.stderr
    return names


def test_the_tutorial_runs_and_its_results_hold(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_page("tutorial.md")
    assert names["found"].best["speed"] == pytest.approx(0.2, rel=0.03)
    assert names["errors"][0] < names["errors"][1]
    assert abs(names["kept"] - names["truth"]).max() <= 0.01
    assert names["missed"] < 0.03


def test_the_page_on_simulation_runs_and_its_results_hold():
    names = run_page("simulation.md")
    for key in ("q", "fast"):
        assert abs(names[key] - names["wave"](0.45)).max() < 0.01


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_all_that_the_reference_lists_has_a_docstring():
    members = [item for name, item in inspect.getmembers(ftr_dask.Family) if name[0] != "_"]
    assert [item for item in PUBLIC + members if not item.__doc__] == []


@pytest.mark.parametrize(
    "item",
    [item for item in PUBLIC if item not in (ftr_dask.InputError, ftr_dask.FtrWarning)],
    ids=lambda item: item.__name__,
)
def test_each_public_function_has_an_example_that_holds(item, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    methods = [f for name, f in vars(item).items() if name[0] != "_" and inspect.isfunction(f)]
    texts = [inspect.getdoc(part) for part in (item, *methods)]
    assert all(">>> " in text for text in texts)
    examples = doctest.DocTestParser().get_doctest("\n\n".join(texts), {}, item.__name__, None, 0)
    assert doctest.DocTestRunner().run(examples).failed == 0
