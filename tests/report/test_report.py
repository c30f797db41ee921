"""Summaries, other packages' tables, plots and progress."""

import csv
import io
import shutil
import subprocess

import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.api as sm
from maketables import ETable
from numpy.testing import assert_allclose
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary2 import summary_col
from statsmodels.iolib.table import SimpleTable

from kmdstats import TABLE_ROWS, kmd, table_rows
from kmdstats.gram.exact import Dense

NAME = "=<b>&_%,θ"


@pytest.fixture
def odd(data):
    return kmd(f"`{NAME}` + y2 ~ x + g | z + g", data.rename(columns={"y": NAME})).fit()


def test_names_stay_text(odd):
    summary = odd.summary()
    assert "=&lt;b&gt;&amp;_%" in summary.as_html() and NAME not in odd._repr_html_()
    assert "'" + NAME in [row[0] for row in csv.reader(io.StringIO(summary.as_csv()))]
    assert r"=$<$b$>$\&\_\%,$\theta$" in summary.as_latex()
    assert not hasattr(odd, "llf")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles(odd, tmp_path):
    body = odd.summary().as_latex() + odd.equation_table().as_latex()
    (tmp_path / "t.tex").write_text(
        r"\documentclass{article}\begin{document}" + body + r"\end{document}"
    )
    subprocess.run(
        ["pdflatex", "-halt-on-error", "t"], cwd=tmp_path, check=True, stdin=subprocess.DEVNULL
    )
    assert (tmp_path / "t.pdf").exists()


def test_edits_to_the_tables_are_rendered(data):
    summary = kmd("y ~ x | z", data).fit().summary()
    summary.tables[2][2][0].data = "Schooling"
    summary.tables[0] = SimpleTable(
        [[1.54, 2, 3]], ["first", "second", "third"], title="Mine", data_fmts=["%.1f"]
    )
    del summary.tables[-1]
    for text in (str(summary), summary.as_html(), summary.as_latex(), summary.as_csv()):
        assert (
            "Schooling" in text
            and "second" in text
            and "Mine" in text
            and "1.5" in text
            and "1.54" not in text
        )
        assert "Bandwidth" not in text and "Specification test" not in text


def test_tables_beside_ols(data, odd):
    results = [sm.OLS(data.y, data[["x"]]).fit(), kmd("y ~ x | z", data, absorb="g").fit(), odd]
    texts = [
        str(summary_col(results, "%.3f", info_dict=TABLE_ROWS)),
        Stargazer(results).render_html(),
        ETable(results, custom_model_stats=table_rows(results)).make("tex"),
    ]
    for text in texts:
        assert f"{results[1].params['x']:.3f}" in text and f"{odd.params['y2_x']:.3f}" in text
    assert "Specification p-value" in texts[0] and "Gaussian" in texts[2]


def test_plots_show_the_right_numbers(data):
    res = kmd("I(y + z**2) ~ x | z", data).fit()
    grid, line = res.plot_fit("x").axes[0].lines[0].get_data()
    assert_allclose(line, res.predict({"x": grid}))
    misfit = res.plot_misfit("z").axes[0].lines[0].get_ydata()
    assert misfit[0] > 0 > misfit[30]
    assert res.plot_objective("x").axes[0].lines[0].get_ydata().min() == pytest.approx(
        res.objective
    )
    assert res.spec_test().plot().axes[0].lines[1].get_xdata()[0] == res.spec_test().statistic
    figure, axes = plt.subplots()
    assert res.weak_iv_conf_set().plot(ax=axes) is figure
    plt.close("all")


def test_plots_of_a_nonlinear_system_with_effects(data):
    system = {"a": "y ~ x | z + d", "b": "ye = exp(0.5 + t*x) | z + d"}
    res = kmd(system, data, start={"t": 0}, absorb="g").fit()
    for figure in (res.plot_fit("x"), res.plot_misfit("d")):
        assert (
            len(figure.axes) == 2
            and np.isfinite(figure.axes[1].lines[0].get_ydata().astype(float)).all()
        )
    assert res.plot_objective("t").axes[0].lines[0].get_ydata().min() == pytest.approx(
        res.objective
    )
    plt.close("all")


def test_progress_and_interruption(data, capsys, monkeypatch):
    model = kmd("y ~ x | z", data)
    expected = model.fit().spec_test(n_boot=9_999).pvalue
    assert capsys.readouterr().err == ""

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Dense, "apply", interrupt)
        model.fit(progress=True)
    assert model.fit().spec_test(n_boot=9_999, progress=True).pvalue == expected
    assert "Testing" in capsys.readouterr().err
