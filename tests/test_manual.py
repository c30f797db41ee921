"""The examples and the manual's code run."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(p.read_text("utf-8"))
]
NUMBER = re.compile(r"-?\d+\.\d+")
pytestmark = pytest.mark.filterwarnings(
    "ignore::kmdstats.errors.WeakInstrumentWarning", "ignore:Form of the controls"
)


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_a_tutorial_prints_the_numbers_that_it_discusses(script, capsys):
    runpy.run_path(str(script))
    printed = np.array(NUMBER.findall(capsys.readouterr().out), dtype=float)
    prose = " ".join(re.findall(r"^# .*", script.read_text("utf-8"), re.MULTILINE))
    quoted = NUMBER.findall(prose.replace("−", "-"))
    assert quoted
    for number in quoted:
        rounding = 0.501 * 10.0 ** -len(number.split(".")[1])
        assert np.abs(printed - float(number)).min() <= rounding, number


def test_the_readme_shows_what_its_example_prints(capsys):
    text = (ROOT / "README.md").read_text("utf-8")
    exec(BLOCK.search(text)[1], {})
    printed = capsys.readouterr().out
    assert printed and printed in text


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    exec("\n".join(BLOCK.findall(page.read_text("utf-8"))), {"__name__": "page"})
