import pytest
from numpy.testing import assert_allclose

import jmcm
from tests.samples import balanced, fit

KEYS = {"groups": "id", "time": "t"}
DEGREES = ["mean", "variance", "dependence"]


@pytest.mark.slow
@pytest.mark.parametrize("search", ["exhaustive", "thrifty"])
def test_cattle_optimum_of_zhang_leng_and_tang(cattle_a, search):
    visits = cattle_a.assign(t=-(-cattle_a.day // 14) + 1)
    found = jmcm.select(
        "weight ~ 1", visits, structure="hpc", search=search, mean_degrees=range(5, 11),
        variance_degrees=range(1, 6), dependence_degrees=range(1, 6), **KEYS,
    )  # fmt: skip
    assert list(found.table.loc[0, DEGREES]) == [8, 2, 2]
    assert_allclose(found.best.bic_per_subject, 51.564, atol=5e-4)
    assert len(found.table) == (150 if search == "exhaustive" else 30)


@pytest.mark.slow
def test_cd4_optimum(cd4):
    found = jmcm.select(
        "sqrt(cd4) ~ 1", cd4, groups="id", time="time", structure="hpc",
        mean_degrees=range(6, 11), variance_degrees=range(1, 5), dependence_degrees=range(1, 4),
    )  # fmt: skip
    assert list(found.table.loc[0, DEGREES]) == [10, 1, 1]
    assert_allclose(found.best.bic_per_subject, 26.681, atol=5e-4)


@pytest.mark.slow
def test_other_terms_structures_and_skipped_degrees():
    data = balanced(size=4)

    def twice(x):
        return 2 * x

    found = jmcm.select(
        "y ~ twice(x)", data, variance="arm", structure=["ma", "ar1"], by="aic", n_jobs=2,
        mean_degrees=[2, 3, 4], variance_degrees=[0], dependence_degrees=[1, 3], **KEYS,
    )  # fmt: skip
    assert (len(found.table), len(found.skipped)) == (4, 5)
    assert found.table.aic.is_monotonic_increasing
    assert found.best.aic == found.table.aic[0]
    row = found.table.query("structure == 'ma' and mean == 2")
    assert_allclose(row.llf, fit(data, "y ~ x + poly(t, 2)", "ma", variance="arm").llf)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ z", {}, "Unknown column"),
        ("y ~ 1", {"method": "reml"}, "not comparable"),
        ("y ~ t", {"mean_degrees": [1]}, "No model in the search.*aliased"),
    ],
)
def test_refusals(data, formula, options, message):
    with pytest.raises(ValueError, match=message):
        jmcm.select(formula, data, **KEYS, **options)
