"""The manual's code runs, and its analyses give the values that it shows.

Run this module on some pages to bring the output and figures that they show up to date.
"""

import io
import re
import runpy
import sys
from contextlib import chdir, redirect_stdout
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jmcm.observations.traits import Feature
from tests import combinations

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    text = page.read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, flags=re.M | re.S)


def run_example(name):
    runpy.run_path(str(ROOT / "docs" / "examples" / f"{name}.py"), run_name="example")
    return {
        path.stem: pd.read_csv(path, index_col=0) for path in Path().glob("*/*.csv")
    }


def by_model(table):
    """The log-likelihood and BIC of a table with a row for each model, without its notes."""
    return table.iloc[:, -2:].dropna().set_axis(["llf", "bic"], axis=1)


def estimates(table, block, column, rows):
    return table.loc[block].set_index("row").loc[rows, column].astype(float)


def assert_figures_are_the_manuals(name):
    made = {f"{name}-{path.name}" for path in Path().glob("*/*.png")}
    assert made == {path.name for path in (ROOT / "docs" / "figures").glob(f"{name}-*")}


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def with_real_output(page):
    """Run a page's code, and put what it prints in any text block that comes next."""
    names = {"__name__": "manual"}

    def run(match):
        with redirect_stdout(io.StringIO()) as printed:
            exec(compile(match[2], page.name, "exec"), names)
        lines = "".join(
            line.rstrip() + "\n" for line in printed.getvalue().splitlines()
        )
        return match[1] + (f"{match[3]}```text\n{lines}```\n" if match[3] else "")

    block = r"(?:(?!^```).)*"
    pattern = (
        rf"(^```python\n({block})```\n)(?:(\n(?:!\[[^\n]*\n\n)?)```text\n{block}```\n)?"
    )
    text = re.sub(
        r"(?<=<!-- combinations -->\n).*?(?=<!-- end -->)",
        lambda _: f"\n{combinations.table()}\n",
        page.read_text(encoding="utf-8"),
        flags=re.S,
    )
    return re.sub(pattern, run, text, flags=re.M | re.S)


@pytest.mark.slow_except("idea.md", "prediction.md", "inference.md")
@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if blocks(p, "python") or p.name == "map.md"],
    ids=lambda p: p.name,
)
def test_code_runs_and_prints_what_is_shown(page, request):
    for name in re.findall(r"load_(cattle|cd4)\(", "".join(blocks(page, "python"))):
        request.getfixturevalue(name)
    assert with_real_output(page) == page.read_text(encoding="utf-8")


def test_the_table_of_combinations_has_every_feature():
    assert {*combinations.FEATURES, *combinations.COVERED} == set(Feature)


def test_the_readmes_links_lead_somewhere():
    """The build of the manual checks the links of its own pages."""
    links = re.findall(r"\]\((?!https)([^)#]+)", PAGES[0].read_text(encoding="utf-8"))
    assert links and [link for link in links if not (ROOT / link).exists()] == []


def test_the_readme_shows_the_example_that_it_runs():
    (shown,) = blocks(ROOT / "README.md", "python")
    assert (ROOT / "docs" / "examples" / "milk.py").read_text("utf-8").endswith(shown)


def assert_page_shows(name, patterns):
    page = (ROOT / "docs" / f"{name}.md").read_text(encoding="utf-8")
    page = " ".join(page.replace("−", "-").split())
    for pattern in patterns:
        assert re.search(re.escape(pattern).replace("…", "[^|]*"), page), pattern


def cattle_figures(tables):
    """Spell each computed figure as the page should. An ellipsis is a printed one."""
    for triple, row in by_model(tables["table-1"]).iterrows():
        yield f"| {triple} |…| {row.llf:.3f} |…| {row.bic:.3f} |"
    yield f"last day |…| {tables['sample-correlations'].iloc[0, -1]:.4f} |"
    for which, row in (("first", 0), ("last", -1)):
        value = tables["sample-variances"].log_variance.iloc[row]
        yield f"{which} log innovation variance |…| {value:.3f} |"
    for part, norm in zip(
        ("lag", "mid", "interaction"), tables["surface-norms"].norm, strict=True
    ):
        yield f"| {part} |…| {norm:.3f} |"
    yield "{1:.3f}, against {0:.3f} for the sample".format(
        *tables["bootstrap-sd"]["mean"]
    )
    edf, between, within, lag, mid, both = tables["two-steps"].value
    yield f"has {edf:.1f} effective"
    yield f"is {between:.1f} between animals and {within:.1f} within"
    yield f"{lag:.3f} for lag, {mid:.3f} for mid and {both:.3f} for the"
    yield f"lag and mid is {(lag / mid) ** 2:.1f},"
    yield "is {1:.1f}, against {0:.1f} for".format(*tables["cubic-and-surface"].bic)
    by_day = tables["cubic-and-surface-by-day"].bic
    yield "a BIC of {1:.1f}, and the cubic model {0:.1f}".format(*by_day)
    yield "{:.1f} with a common covariance, and {:.1f}".format(
        *tables["both-groups"].bic
    )
    yield "ratio is {0:.1f} on {2:.0f} degrees".format(
        *tables["equal-covariances"].value
    )


@pytest.mark.slow
def test_cattle(cattle):
    tables = run_example("cattle")
    # The maxima that an independent implementation finds.
    maxima = [
        -747.953,
        -764.668,
        -800.267,
        -772.611,
        -752.613,
        -743.565,
        -749.675,
        -745.938,
        -741.995,
    ]
    assert_allclose(by_model(tables["table-1"]).llf, maxima, atol=1e-3)
    assert_allclose(
        tables["sample-variances"].log_variance.iloc[[0, -1]], [4.659, 2.242], atol=5e-4
    )
    assert_allclose(tables["bootstrap-sd"]["mean"], [0.065, 0.025], atol=1e-3)
    assert_allclose(tables["surface-norms"].norm, [0.327, 0.001, 0.004], atol=2e-3)
    assert_allclose(tables["cubic-and-surface"].bic, [2156.5, 2161.2], atol=0.1)
    assert_allclose(tables["both-groups"].bic, [4427.1, 4412.6], atol=0.05)
    assert_figures_are_the_manuals("cattle")
    assert_page_shows("cattle", cattle_figures(tables))


@pytest.mark.slow
def test_cd4(cd4):
    tables = run_example("cd4")
    # The maxima that an independent implementation finds.
    hpc = [
        4892.679,
        4890.396,
        4902.175,
        4919.522,
        4902.100,
        4886.337,
        4881.736,
        4881.266,
        4875.877,
        4871.577,
    ]
    mcd = [
        5008.753,
        4979.193,
        5018.470,
        5006.177,
        4995.509,
        4974.683,
        4971.712,
        4974.104,
        4970.209,
        4962.655,
    ]
    assert_allclose(-by_model(tables["zhang-table-2-hpc"]).llf, hpc, atol=1e-3)
    assert_allclose(-by_model(tables["zhang-table-2-mcd"]).llf, mcd, atol=1e-3)
    covariates = ["age", "packs", "drugs", "sex", "cesd"]
    cubic = ["Intercept", "lag", "lag²", "lag³"]
    # The printed values.
    assert_allclose(
        estimates(tables["xing-table-4"], "Mean", "SMA", covariates),
        [0.0274, 0.6202, 0.8491, 0.0493, -0.0349],
        atol=2e-3,
    )
    assert_allclose(
        estimates(tables["chen-table-6"], "Mean", "CDSE", covariates),
        [0.009, 0.760, 0.862, 0.0332, -0.0333],
        atol=1e-3,
    )
    assert_allclose(
        estimates(tables["chen-table-7"], "Dependence", "CDSE", cubic),
        [0.690, -0.583, 0.177, -0.0178],
        atol=5e-4,
    )
    held_out = tables["cross-validation"]
    assert_allclose(held_out.mspe.iloc[:2], [37.113, 36.936], rtol=1e-4)
    assert_allclose(held_out.covariance.iloc[:2], [220.761, 229.069], rtol=1e-3)
    assert_allclose(held_out.press["CDSE"], 86917, atol=0.5)
    assert list(tables["structures"].index[:2]) == ["hpc", "arma11"]
    assert_figures_are_the_manuals("cd4")


if __name__ == "__main__":
    for path in [Path(name).resolve() for name in sys.argv[1:]]:
        with chdir(ROOT / "docs" / "figures"):
            path.write_text(with_real_output(path), encoding="utf-8")
            for saved in [*Path().glob("*.jmcm"), *Path().glob("*.docx")]:
                saved.unlink()
