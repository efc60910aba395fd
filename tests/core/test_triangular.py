import numpy as np
import pytest
from numpy.testing import assert_allclose

from jmcm.core.triangular import invert_lower, solve_lower

# Few systems; many small ones, which are solved together; and many that are too large.
SHAPES = [(2, 5, 3), (40, 4, 1), (40, 4, 2), (40, 1, 1), (90, 20, 12)]


def systems(shape):
    rng = np.random.default_rng(0)
    lower = np.tril(rng.uniform(-0.3, 0.3, (*shape[:2], shape[1]))) + np.eye(shape[1])
    return lower, rng.standard_normal(shape)


@pytest.mark.parametrize("shape", SHAPES)
def test_solves_and_inverses_match_the_general_routines(shape):
    lower, values = systems(shape)
    for transposed, matrices in ((False, lower), (True, lower.mT)):
        assert_allclose(
            solve_lower(lower, values, transposed=transposed),
            np.linalg.solve(matrices, values),
            atol=1e-12,
        )
    assert_allclose(invert_lower(lower), np.linalg.inv(lower), atol=1e-12)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("pivot", [0.0, np.nan])
def test_a_faulty_system_shows_and_leaves_the_others_alone(shape, pivot):
    sound, values = systems(shape)
    faulty, is_other = sound.copy(), np.arange(shape[0]) != 1
    faulty[1, 0, 0] = pivot
    for operation in (
        lambda lower: solve_lower(lower, values),
        lambda lower: solve_lower(lower, values, transposed=True),
        invert_lower,
    ):
        with np.errstate(all="ignore"):
            found = operation(faulty)
        assert not np.isfinite(found[1]).all()
        assert_allclose(found[is_other], operation(sound)[is_other], atol=1e-12)
