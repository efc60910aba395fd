"""LaTeX tables: what they say, and that pdflatex sets them within the page."""

import re
import shutil
import subprocess
import warnings

import numpy as np
import pandas as pd
import pytest

import jmcm
from jmcm.reporting.tables.latex import latex_table
from jmcm.reporting.tables.latex_text import to_latex
from jmcm.reporting.tables.text_table import TextTable

AWKWARD = (
    r"lag² × x³ → χ ν θ σ Ωά −1 Ångström Łódź ą ș í ệ ð 50% a_b \x {#$&~^} [1] <|>"
)


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(12).repeat(4), "t": np.tile(range(4), 12)})
    data["arm"] = np.array(["a", "b - c", "d"])[data["id"] % 3]
    data["site"] = np.array(["x", "z"])[data["id"] % 2]
    data["y"] = np.exp(rng.normal(size=48) + rng.normal(size=12).repeat(4))
    model = jmcm.joint_model(
        "log(y) ~ arm * t + site", data, groups="id", time="t", structure="ar1"
    )
    return model.fit()


def contrasts(fit, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jmcm.exceptions.SmallSampleWarning)
        return fit.marginal_means(*arguments, **options).contrast()


def test_numbers_get_minus_signs_and_hyphens_stay():
    assert to_latex("(-0.1, -2) t-1 a - b x--y") == "($-0.1$, $-2$) t-1 a - b x-{}-y"


def test_numbers_are_padded_to_align_on_their_points():
    cells = ["-0.26**", "(0.03)", "1,337", "boundary"]
    latex = latex_table([TextTable([[cell] for cell in cells], "d")])
    assert r"\hphantom{000(,}$-0.26${*}{*}\hphantom{)} \\" in latex
    assert r"\hphantom{$-$000,}(0.03)\hphantom{{*}{*}} \\" in latex
    assert r"\hphantom{$-$(}1,337\hphantom{.00{*}{*})} \\" in latex
    assert "\nboundary \\\\" in latex


def test_a_caption_is_text_and_a_label_is_a_key(fit):
    summary = fit.summary()
    assert r"\caption{5\% \& up}\label{tab:a_1}" in summary.as_latex(
        "5% & up", "tab:a_1"
    )
    with pytest.raises(ValueError, match="not a LaTeX key"):
        summary.as_latex(label="a b}")
    with pytest.raises(TypeError, match="caption must be a string"):
        summary.as_latex(caption=1)


def test_readers_get_statements_without_advice(fit, tmp_path):
    text, latex = " ".join(str(fit.summary()).split()), fit.summary().as_latex()
    assert "Consider cov_type" in text and "wald_test_terms" in text
    assert "tend to be too short." in latex and "not Type III" in latex
    assert "cov\\_type" not in latex and "wald" not in latex
    fit.save(tmp_path / "fit.jmcm", data=False)
    saved = jmcm.load(tmp_path / "fit.jmcm").summary()
    assert saved.as_latex() == latex and str(saved) == str(fit.summary())
    of_means = contrasts(fit, "arm").summary()
    assert "Refit" in str(of_means) and "would reject" in of_means.as_latex()
    assert not re.search(r"Refit|cov\\_type", of_means.as_latex())


def test_a_users_edits_show(fit):
    summary = fit.summary()
    summary.extra_txt += "\nMy own note."
    summary.tables[2][1][0].data = "Baseline"
    latex = summary.as_latex()
    assert "My own note." in latex and "Baseline" in latex and "Consider" not in latex


def test_a_ratio_is_printed_with_a_slash(fit):
    differences = contrasts(fit, "arm", by="site")
    ratios = differences.response_scale()
    assert "b - c / a" in str(ratios) and " / " not in str(differences)
    assert ratios.summary_frame().index.equals(differences.summary_frame().index)
    assert "d / a" in str(differences.response_scale(measure="ratio"))
    assert " / " not in str(differences.response_scale(measure="difference"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jmcm.exceptions.SmallSampleWarning)
        twice = differences.contrast().response_scale()
    assert "(d / a) / (b - c / a)" in str(twice)
    assert "d / a" in str(jmcm.pool([ratios, ratios]))


@pytest.mark.slow
def test_a_plot_ticks_ratios_with_a_slash(fit):
    (ax,) = contrasts(fit, "arm").response_scale().plot().axes
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["b - c / a", "d / a"]


@pytest.mark.slow
@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="needs pdflatex")
def test_pdflatex_sets_every_table_within_the_page(fit, tmp_path):
    tables = [
        fit.summary().as_latex(AWKWARD, "tab:fit"),
        contrasts(fit, "arm").summary().as_latex(),
        fit.get_covariance().summary().as_latex(),
    ]
    for count in (1, 4, 7, 20):
        rows = [
            [AWKWARD + "W" * 90, *["-10.26**"] * count],
            ["", *["(-0.1, 0.2)"] * count],
            *[["n", *["1,337"] * count]] * 40,
        ]
        block = TextTable(
            rows, "l" + "d" * count, ["", *["A long name"] * count], AWKWARD
        )
        tables.append(latex_table([block, block], [AWKWARD * 5]))
    tables.append(latex_table([block], label="tab:last"))
    (tmp_path / "paper.tex").write_text(
        r"\documentclass[12pt]{article}\usepackage{booktabs,longtable}"
        r"\setlength{\textwidth}{6.5in}\begin{document}"
        + "\n\n".join(tables)
        + r"\end{document}",
        encoding="utf-8",
    )
    for _ in range(2):  # longtable settles its widths in the second run
        command = ["pdflatex", "-interaction=nonstopmode", "paper.tex"]
        run = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
        assert run.returncode == 0 and b"Overfull" not in run.stdout, run.stdout
    assert r"\newlabel{tab:last}{{2}" in (tmp_path / "paper.aux").read_text("utf-8")
