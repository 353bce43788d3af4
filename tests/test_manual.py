import doctest
import inspect
import re
import shlex
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import ftr_dask
import ftr_dask.cases
import ftr_dask.report
from tests.helpers import blob, error, ftr_here

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"```(python|sh)\n(.*?)```", re.DOTALL)
MODULES = (ftr_dask, ftr_dask.cases, ftr_dask.report)
PUBLIC = [getattr(module, name) for module in MODULES for name in module.__all__]


def run_page(name):
    names, text = {}, (ROOT / "docs" / name).read_text(encoding="utf-8")
    for language, code in EXAMPLE.findall(text):
        if language == "python":
            exec(code, names)
        else:
            for line in code.splitlines():
                program, *words = shlex.split(line, comments=True)
                assert (program, (done := ftr_here(*words)).returncode) == ("ftr", 0), done.stderr
    return names


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    """Its names, in a folder with its files."""
    with chdir(tmp_path_factory.mktemp("manual")):
        yield run_page("tutorial.md")


def test_the_tutorials_results_hold(tutorial):
    assert tutorial["errors"][0] < tutorial["errors"][1] / 2


CLAIMS = {
    "laws.md": lambda n: n["missed"] < 0.03 and abs(n["law"].coefficients["1"] - 0.3) < 0.02,
    "questions.md": lambda n: abs(n["found"].best["speed"] - 0.2) < 0.01,
    "compression.md": lambda n: abs(n["kept"] - n["truth"]).max() <= 0.01,
    "campaigns.md": lambda n: n["best"].cost < 1e-12 and 0 < n["at_risk"].mean() < 1,
    "simulation.md": lambda n: all(abs(n[k] - n["wave"](0.45)).max() < 0.01 for k in ("q", "fast")),
}
WITH_EXAMPLES = [
    page.name
    for page in sorted(ROOT.glob("docs/*.md"))
    if EXAMPLE.search(page.read_text(encoding="utf-8")) and page.name != "tutorial.md"
]


@pytest.mark.parametrize("page", WITH_EXAMPLES)
def test_a_pages_examples_run_and_its_claims_hold(page, tutorial):
    assert CLAIMS.get(page, lambda names: names is not None)(run_page(page))


def test_the_format_page_evaluates_each_form(tutorial):
    names = run_page("format.md")
    assert error(names["predicted"], tutorial["truth"]) < 2 * tutorial["errors"][0]
    smooth = blob().copy(data=300 + np.cos(blob().time + blob().y + blob().x).values)
    data = xr.Dataset({"q": blob(), "shock": blob() * (smooth - 298), "smooth": smooth})
    (model := ftr_dask.fit(data, rank=6, method="general", sweeps=4)).save("forms.nc")
    assert len({own["form"] for own in model.attrs["variables"].values()}) == 3
    for name, q in model.reconstruct().items():
        np.testing.assert_allclose(
            names["evaluate"](xr.load_dataset("forms.nc"), name), q, atol=1e-9
        )
    (model := ftr_dask.fit(blob(), rank=5, method="transport")).save("moved.nc")
    found = names["transported"](xr.load_dataset("moved.nc"), 0.4)
    assert error(found[None], model.reconstruct(times=[0.4])) < 0.01


@pytest.mark.parametrize(
    "page",
    [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))],
    ids=lambda p: p.name,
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
