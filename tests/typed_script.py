"""A user's script, which mypy must accept. Each ignored line is an error that it must find."""

from typing import assert_type

import pandas as pd

import jmcm

columns = {"id": [1, 1, 2, 2], "week": [0, 1, 0, 1], "y": [1.0, 2.0, 2.5, 2.0]}
fit = jmcm.joint_model("y ~ week", columns, groups="id", time="week").fit("reml")

assert_type(fit.params, "pd.Series[float]")
assert_type(fit.params["mean.week"], float)
assert_type(fit.predict({"week": range(3)}), "pd.Series[float]")
assert_type(fit.predict(component="probabilities"), pd.DataFrame)
assert_type(fit.simulate(n_draws=5), pd.DataFrame)
assert_type(fit.impute().head(), pd.DataFrame)
assert_type(fit.impute(n_draws=5), list[pd.DataFrame])
assert_type(fit.covariance(times=range(2)), pd.DataFrame)
assert_type(fit.marginal_means("week").contrast().pvalues, "pd.Series[float]")

jmcm.joint_modle("y ~ week", columns)  # type: ignore[attr-defined]
jmcm.joint_model("y ~ week", columns, group="id")  # type: ignore[arg-type]
fit.params.no_such_method()  # type: ignore[operator]
fit.no_such_method()  # type: ignore[attr-defined]
