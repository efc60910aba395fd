import pytest

import jmcm

SATURATED = {"variance": "C(age)", "dependence": "pair"}
BY_SEX = {"variance": "sex", "structure": "ar1"}


def compare(data, full, restricted):
    one, other = (
        jmcm.joint_model(
            "distance ~ age", data, groups="child", **({"time": "age"} | m)
        ).fit(cov_type="naive")
        for m in (full, restricted)
    )
    return one.compare_lr_test(other)


@pytest.mark.parametrize(
    ("full", "restricted", "df"),
    [
        (SATURATED, {"variance": "age", "structure": "ar1"}, 7),
        (SATURATED | {"variance": "C(age) + sex"}, BY_SEX, 8),
        (SATURATED | {"structure": "hpc"}, {"dependence": "lag"}, 7),
    ],
)
def test_nested(orthodont, full, restricted, df):
    assert compare(orthodont, full, restricted)[2] == df


@pytest.mark.parametrize(
    ("full", "restricted"),
    [
        (SATURATED, BY_SEX),
        (SATURATED, {"dependence": "sex"}),
        (SATURATED | {"variance": "sex * age"}, {"structure": "exchangeable"}),
        ({"structure": "arma11"}, {"structure": "ar1", "time": "cube"}),
    ],
)
def test_not_nested(orthodont, full, restricted):
    with pytest.raises(ValueError, match="nested"):
        compare(orthodont.eval("cube = age ** 3"), full, restricted)
