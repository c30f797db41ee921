"""The examples and the manual's code run."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(p.read_text("utf-8"))
]
EXPECTED = {
    "mroz": "0.0869",
    "box_cox": "lam",
    "euler": "HAC, 4 lags",
    "card": "2SLS",
    "panel": "firm, year",
    "stata_to_latex": "wages.tex",
    "engel": "adaptive p = 0.00",
}
pytestmark = pytest.mark.filterwarnings("ignore::kmdstats.errors.WeakInstrumentWarning")


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("name", EXPECTED)
def test_example(name, request, monkeypatch, capsys):
    if name == "engel":
        monkeypatch.setattr(
            sys, "argv", [name, str(request.getfixturevalue("shared") / "data" / "engel95.csv")]
        )
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert EXPECTED[name] in capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    exec("\n".join(BLOCK.findall(page.read_text("utf-8"))), {"__name__": "page"})
