"""Time families, dropout, clusters and trials on one core, beside R and statsmodels.

It needs bcva.csv and antidepressant.csv in JMCM_DATA, and R's geepack, lme4 and mmrm (on
conda-forge: r-geepack, r-lme4 and r-mmrm). Give the names of jobs to run only those.
"""

import sys
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from threadpoolctl import threadpool_limits
from waits import BCVA_MEAN, FOLDER, bcva, fitting, in_r, peak, show, timed


def panel(n_subjects, n_visits, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "id": np.repeat(range(n_subjects), n_visits),
            "time": np.tile(range(n_visits), n_subjects),
        }
    )
    data = data.assign(arm=data.id % 2, x=rng.standard_normal(len(data)))
    noise = rng.standard_normal(n_subjects)[data.id] + rng.standard_normal(len(data))
    return data.assign(y=0.1 * data.time + 0.4 * data.arm + 0.3 * data.x + noise)


def families():
    mean, sizes = "y ~ time + arm + x", (2000, 20_000)
    data, large = (panel(n, 8).assign(y=lambda d: 1 * (d.y > 0.5)) for n in sizes)
    fits = [fitting(mean, each, family="binomial") for each in (data, large)]
    seconds, result = timed(fits[0], 11)
    peer, other = timed(
        lambda: smf.gee(
            mean,
            "id",
            data,
            family=sm.families.Binomial(),
            cov_struct=sm.cov_struct.Exchangeable(),
        ).fit(),
        3,
    )
    np.testing.assert_allclose(result.mean_params, other.params, atol=1e-4)
    show("binary GEE, 2,000 × 8", seconds, "statsmodels", peer)
    call = f'geeglm({mean}, binomial, d, id = id, corstr = "exchangeable")'
    peer, intercept = in_r("geepack", call, data, 5, "coef(fit)[1]")
    np.testing.assert_allclose(result.params.iloc[0], intercept, atol=1e-4)
    show("the same", seconds, "geepack", peer)
    show(
        f"ten times the subjects ({peak(fits[1]) / peak(fits[0]):.1f} × the memory)",
        timed(fits[1], 3)[0],
        "2,000",
        seconds,
    )


def antidepressant():
    """Return a fit, and the arguments of its sensitivity analysis."""
    data, keys = (
        pd.read_csv(FOLDER / "antidepressant.csv"),
        {"groups": "PATIENT", "time": "VISIT"},
    )
    fit = fitting(
        "CHANGE ~ (BASVAL + THERAPY) * C(VISIT)",
        data,
        {"method": "reml"},
        structure="unstructured",
        **keys,
    )
    return fit(), {"arm": "THERAPY", "reference": "PLACEBO", "covariates": "BASVAL"}


def large_trial():
    data = panel(1000, 10)
    data = data[data.time <= np.random.default_rng(1).integers(2, 25, 1000)[data.id]]
    fit = fitting(
        "y ~ arm * C(time)", data, {"method": "reml"}, structure="unstructured"
    )
    return fit(), {"arm": "arm", "reference": 0}


def dropout():
    for name, trial in [("172 patients", antidepressant), ("1,000 × 10", large_trial)]:
        result, arguments = trial()
        show(
            f"`sensitivity`, {name}",
            timed(partial(result.sensitivity, **arguments), 3)[0],
        )


def clusters():
    def centres(size):
        data = panel(20 * size, 6).assign(centre=lambda d: d.id // size)
        return data.assign(
            y=data.y + np.random.default_rng(1).standard_normal(20)[data.centre]
        )

    mean = "y ~ time + arm + (1 | centre) + (1 | id)"
    data, options = centres(500), {"method": "reml", "cov_type": "naive"}
    fit, larger = fitting(mean, data, options), fitting(mean, centres(5000), options)
    seconds, result = timed(fit)
    peer, llf = in_r("lme4", f"lmer({mean}, d)", data, 3)
    np.testing.assert_allclose(result.llf, llf, atol=0.01)
    show(
        f"20 centres × 500 patients × 6 visits ({peak(fit):.0f} MB)",
        seconds,
        "lme4",
        peer,
    )
    show(
        f"ten times the patients ({peak(larger):.0f} MB)",
        timed(larger, 1)[0],
        "500",
        seconds,
    )


def trials():
    for name, options, in_mmrm in (
        ("Satterthwaite", {"cov_type": "naive", "information": "observed"}, ""),
        (
            "Kenward-Roger",
            {"cov_type": "kenward_roger"},
            ', method = "Kenward-Roger", vcov = "Kenward-Roger-Linear"',
        ),
    ):
        data, fit = bcva(**options)
        seconds, result = timed(fit)
        call = f"mmrm({BCVA_MEAN} + us(AVISIT | USUBJID), d{in_mmrm})"
        peer, llf = in_r(
            "mmrm", call, data.assign(USUBJID="s" + data.USUBJID.astype(str)), 1
        )
        np.testing.assert_allclose(result.llf, llf, atol=0.01)
        show(f"BCVA, `unstructured`, {name}", seconds, "mmrm", peer)


if __name__ == "__main__":
    print("| job | jmcm | beside | ratio of times |\n| --- | --- | --- | --- |")
    with threadpool_limits(1):
        for job in (dropout, families, clusters, trials):
            if job.__name__ in sys.argv or len(sys.argv) == 1:
                job()
