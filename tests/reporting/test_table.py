"""The table of a paper shows each fit's own numbers, under labels that mean what they say."""

import csv
import io
import pickle
import re
import warnings

import maketables
import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import jmcm
from tests import combinations

DATA = combinations.DATA.assign(
    dosage=lambda d: np.array(["none", "low", "high"])[d["id"] % 3],
    grade=lambda d: np.digitize(d["level"], d["level"].quantile([0.3, 0.7])),
)
HOSTILE = r"<b>&_50% |*x* $\beta$ {#}"


def fit(formula="level ~ t", data=DATA, method=None, **arguments):
    keys = {"groups": "id", "time": "t"} | arguments
    return jmcm.joint_model(formula, data, **keys).fit(method)


def labels_of(table, block="Mean"):
    return list(table.to_frame().loc[block].index)


def numbers_in(cell):
    return [float(number) for number in re.findall(r"-?\d+\.?\d*", cell)]


def assert_shows_its_numbers(result):
    """Every parameter outside a smooth term is in the table, with its standard error."""
    cells = result.table(digits=7, statistics=[]).to_frame()["Estimate"]
    shown = [numbers_in(cell) for cell in cells if "(" in cell]
    is_plain = ~result.params.index.str.contains(r"\b(?:ps|spline)\(")
    expected = np.column_stack([result.params, result.bse])[is_plain]
    assert len(shown) == len(expected)
    for estimate, error in expected:
        wanted = [estimate, error] if np.isfinite(error) else [estimate]
        assert any(
            len(cell) == len(wanted) and np.allclose(cell, wanted, atol=1e-7, rtol=0)
            for cell in shown
        )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", combinations.RESPONSES)
def test_every_kind_of_fit_with_every_feature(kind):
    fits = {"plain": combinations.fitted(kind, options={"maxiter": 2})}
    models = [changes for _, changes in combinations.FEATURES.values()]
    for changes in [*models, {"mean": "ps(dose, k=4)"}, {"mean": "spline(t, knots=0)"}]:
        try:
            fits[str(changes)] = combinations.fitted(
                kind, options={"maxiter": 10 * ("ps(" in str(changes))}, **changes
            )
        except ValueError:
            continue
    for result in fits.values():
        assert_shows_its_numbers(result)
    table = jmcm.table(fits, stars=True, show="ci")
    assert list(table.to_frame()) == list(fits)
    assert "converge" in table.as_latex()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "arguments",
    [
        *({"structure": name} for name in ("mcd", "ma", "acd", "hpc", "pac", "gzt")),
        *({"structure": name} for name in ("independence", "arma11", "unstructured")),
        {"formula": "level ~ t + (t | gr(id, by=arm))"},
        {
            "formula": "level ~ arm + kernel(t, bandwidth=3)",
            "structure": "independence",
        },
        {"formula": "grade ~ t + (1 | id)", "family": "ordinal"},
        {"formula": "level ~ t + I(2 * t)", "aliased": "drop"},
    ],
    ids=str,
)
def test_every_structure(arguments, tmp_path):
    result = fit(**arguments)
    assert_shows_its_numbers(result)
    result.save(tmp_path / "fit.jmcm", data="kernel" in result.method)
    assert str(jmcm.load(tmp_path / "fit.jmcm").table()) == str(result.table())


def test_rows_are_readable():
    result = fit("level ~ t * dosage + I(t ** 2)", variance="poly(dose, 2, raw=True)")
    table = result.table(labels={"t": "week", "mean.dosage[T.low]": "Low"})
    assert set(labels_of(table)) == {
        "Intercept", "Low", "dosage: none", "week", "week²",
        "week × dosage: low", "week × dosage: none",
    }  # fmt: skip
    assert labels_of(table, "Variance") == ["Intercept", "dose", "dose²"]
    assert "Reference level: dosage: high." in table.as_markdown()


def test_only_equal_columns_share_a_row():
    polynomials = [fit(f"level ~ poly(t, {degree})") for degree in (1, 2)]
    cells = jmcm.table([*polynomials, fit()]).to_frame().loc["Mean"]
    assert (cells != "").sum(axis=1).tolist() == [3, 2, 1, 1]
    codings = [
        fit(f"level ~ C(dosage, Treatment('{each}'))") for each in ("none", "high")
    ]
    assert {"dosage: high (against none)", "dosage: low (against high)"} < set(
        labels_of(jmcm.table(codings))
    )
    renamed = fit("level ~ t + dose").table(labels={"t": "x", "dose": "x"})
    assert len(labels_of(renamed)) == 3


def test_a_block_shares_the_decimals_of_its_smallest_error():
    result = fit("level ~ t + I(1000 * dose)")
    cells = result.table().to_frame().loc["Mean", "Estimate"]
    (decimals,) = {len(each) for cell in cells for each in re.findall(r"\.(\d+)", cell)}
    assert 10 <= result.bse.filter(like="mean.").min() * 10**decimals < 100


def test_ratios_intervals_and_stars():
    counts = fit("count ~ t", family="poisson", structure="ar1")
    table = jmcm.table([counts, fit()], eform=True, show="ci", digits=6, stars=True)
    ratio, plain = table.to_frame().loc["Mean", :].loc["t"]
    for cell, result, scale in [(ratio, counts, np.exp), (plain, fit(), np.asarray)]:
        expected = [result.params["mean.t"], *result.conf_int().loc["mean.t"]]
        assert_allclose(numbers_in(cell), scale(expected), atol=1e-6)
        pvalue = result.pvalues["mean.t"]
        assert cell.count("*") == sum(pvalue < level for level in (0.05, 0.01, 0.001))
    assert "count, as rate ratios (the intercept" in table.as_markdown()


def test_a_spline_has_one_row_with_its_test():
    result = fit("level ~ spline(dose, knots=1)")
    pvalue = result.test_terms().loc["mean.spline(dose, knots=1)", "pvalue"]
    cell = result.table().to_frame().loc[("Mean", "spline(dose)"), "Estimate"]
    assert cell == f"4.0 df, p = {pvalue:.3f}"


def test_a_spline_in_an_interaction_says_whose_curve_is_tested():
    table = fit("level ~ dosage * spline(dose, knots=0)").table()
    assert labels_of(table)[-2:] == [
        "spline(dose), at the baseline of dosage",
        "dosage × spline(dose)",
    ]


def test_the_note_names_the_method_and_the_clusters():
    note = fit(method="reml", clusters="site").table().as_markdown()
    assert "restricted maximum likelihood" in note
    assert f"over {DATA['site'].nunique()} clusters" in note


def test_criteria_are_left_out_where_they_cannot_be_compared():
    assert "BIC" in labels_of(jmcm.table([fit(), fit(structure="ar1")]), "Fit")
    for other in (
        fit(data=DATA[4:]),
        fit(method="reml"),
        fit("count ~ t", family="poisson"),
    ):
        table = jmcm.table([fit(), other])
        assert labels_of(table, "Fit") == ["Subjects", "Observations"]
        assert "left out" in table.as_markdown()
        assert (
            "cannot be compared"
            in jmcm.table([fit(), other], statistics="bic").as_csv()
        )


def test_a_row_for_each_model():
    fits = {"a": fit(), "b": fit(structure="ar1"), "c": fit(random="1")}
    frame = jmcm.table(
        fits, layout="rows", statistics="bic_per_subject", digits=4
    ).to_frame()
    assert frame.loc["c", "Structure"] == "independence + (1 | id)"
    assert frame.loc["b"].tolist() == ["ar1", "4", f"{fits['b'].bic_per_subject:.4f}"]


def test_a_failure_to_converge_is_told_to_the_reader():
    with pytest.warns(ConvergenceWarning):
        stopped = jmcm.joint_model(
            "level ~ t", DATA, groups="id", time="t", structure="hpc"
        ).fit(maxiter=0)
    note = jmcm.table({"short": stopped, "full": fit()}).as_markdown()
    assert "Warning for short" in note
    assert "maxiter" not in note


def test_the_users_text_stays_text():
    table = jmcm.table({HOSTILE: fit(), "=1+1": fit()}, labels={"t": HOSTILE})
    assert "<b>" not in table.as_html()
    assert "−" in table.as_html()
    assert r"\beta" not in table.as_latex(caption=HOSTILE)
    lines = table.as_markdown().split("\n\n")[0].splitlines()
    assert {len(re.findall(r"(?<!\\)\|", line)) for line in lines} == {4}
    header, _, row, *_ = csv.reader(io.StringIO(table.as_csv()))
    assert (header[2], header[4], row[1]) == (HOSTILE, "'=1+1", HOSTILE)
    assert pickle.loads(pickle.dumps(table)).as_text() == table.as_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"labels": {"tt": "week"}}, "tt"),
        ({"statistics": ["bicc"]}, "bicc"),
        ({"statistics": ["params"]}, "params"),
        ({"components": ["means"]}, "means"),
        ({"components": "random", "statistics": []}, "empty"),
        ({"show": "t"}, "show"),
        ({"digits": -1}, "digits"),
        ({"digits": 10**9}, "digits"),
        ({"eform": True}, "link"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        fit().table(**options)


def test_maketables_takes_a_fit_beside_least_squares(tmp_path):
    result = fit()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        both = maketables.ETable([result, smf.ols("level ~ t", DATA).fit()])
        both.save("docx", str(tmp_path / "table.docx"))
    assert f"{result.params['mean.t']:.3f}" in both.make("typst")
    assert (tmp_path / "table.docx").stat().st_size
