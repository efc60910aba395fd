import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import jmcm

MILK = jmcm.datasets.load_milk().query("week <= 5")
MODEL = jmcm.joint_model("protein ~ week", MILK, groups="cow", time="week")


def test_the_printed_steps_rise_to_the_maximum(capsys):
    result = MODEL.fit(disp=True)
    lines = capsys.readouterr().out.splitlines()
    values = [float(line.split()[1]) for line in lines if line.split()[0].isdigit()]
    assert values[0] < result.llf - 1
    assert_allclose(np.max(values), result.llf, atol=1e-6)
    assert lines[-2] == "Optimization terminated successfully."
    assert_array_equal(result.params, MODEL.fit().params)


def test_only_the_fit_that_was_asked_prints(capsys):
    result = MODEL.fit(disp=True)
    capsys.readouterr()
    result.bootstrap(2, rng=0)
    MODEL.fit()
    assert not capsys.readouterr().out
