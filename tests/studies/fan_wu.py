"""Tables 1 to 4 and Example 5.3 of Fan and Wu (2008).

The fits use iterate=False, and 200 subjects. Example 5.1 has a parametric mean and AR(1)
noise, and Example 5.2 varying coefficients and ARMA(1,1) noise. In Example 5.3 a coefficient
climbs from −2 to 2 almost at once. RASE is a curve's root mean squared error over 200 points.

Three groups of cells differ from the paper by over 15% of the printed spread. In Table 1 the
printed RASE of σ² has lower means and twice the spread, with the same root mean square. Their
Table 3 has the same curve and agrees, so Table 1 seems to summarize pointwise errors. The RASE
of α₁ is 6 to 8% smaller here, of which half is due to the weighted refit of β. Two spreads
with double-exponential noise are 15 and 21% wider; the paper does not say how it correlates
that noise, and here a Cholesky factor multiplies independent draws.
"""

from itertools import product

import numpy as np
import pandas as pd
from replication import mean_and_spread, print_table, read_arguments, replicate

import jmcm

GRID = np.linspace(0, 13, 200)
CELLS = list(product(("N", "DE"), (0.3, 0.6, 0.9)))
# The printed mean and spread of each quantity, in each of CELLS.
PRINTED = {
    "Table 1": {
        "OLS β₁": "1.9993 .0236 1.9995 .0237 1.9996 .0238 1.9992 .0244 1.9993 .0246 1.9995 .0246",
        "OLS β₂": "1.5002 .0266 1.5002 .0264 1.4998 .0259 1.5001 .0260 1.5002 .0257 1.5003 .0258",
        "OLS β₃": "2.9991 .0237 2.9993 .0235 3.0000 .0231 2.9999 .0235 2.9997 .0235 2.9994 .0241",
        "RASE σ²": ".0493 .0456 .0565 .0509 .0702 .0605 .0692 .0622 .0732 .0656 .0797 .0704",
        "ρ": ".2997 .0219 .5988 .0172 .8981 .0077 .3000 .0227 .5992 .0173 .8981 .0075",
    },
    "Table 2": {
        "WLS β₁": "1.9994 .0190 1.9995 .0143 1.9998 .0069 1.9992 .0192 1.9994 .0144 1.9997 .0069",
        "WLS β₂": "1.4996 .0217 1.4996 .0164 1.4998 .0079 1.5005 .0220 1.5004 .0167 1.5002 .0080",
        "WLS β₃": "2.9993 .0199 2.9995 .0151 2.9998 .0073 3.0004 .0189 3.0004 .0143 3.0002 .0069",
    },
    "Table 3": {
        "DBE β₁": "1.0003 .0322 1.0006 .0334 1.0003 .0347 .9994 .0339 .9995 .0337 .9998 .0331",
        "DBE β₂": "1.9993 .0582 2.0030 .0565 1.9985 .0571 1.9993 .0584 1.9987 .0576 2.0001 .0581",
        "RASE α₁": ".0695 .0186 .0712 .0218 .0718 .0280 .0667 .0179 .0694 .0205 .0718 .0289",
        "RASE α₂": ".0814 .0157 .0817 .0155 .0827 .0157 .0821 .0152 .0822 .0153 .0826 .0155",
        "RASE σ²": ".0618 .0227 .0673 .0245 .0786 .0335 .0884 .0330 .0919 .0356 .0950 .0393",
    },
    "Table 4": {
        "γ": ".8458 .0677 .8428 .0327 .8427 .0153 .8479 .0772 .8441 .0353 .8421 .0155",
        "ρ": ".2995 .0439 .6000 .0301 .8990 .0106 .2996 .0462 .5983 .0315 .8984 .0113",
    },
}  # fmt: skip


def true_variance(t):
    return 0.5 * np.exp(t / 12)


def draw_errors(rng, noise, gamma, rho, n_subjects=200):
    """Draw the visits, with errors ``e``: a Cholesky factor times independent noise."""
    is_seen = rng.random((n_subjects, 13)) > 0.2
    is_seen[:, 0] = True
    subject, scheduled = np.nonzero(is_seen)
    t = scheduled + rng.random(len(subject))
    unit = (
        rng.standard_normal(len(t))
        if noise == "N"
        else rng.laplace(0, 0.5**0.5, len(t))
    )
    for rows in np.split(np.arange(len(t)), np.cumsum(is_seen.sum(axis=1))[:-1]):
        correlation = gamma * rho ** np.abs(np.subtract.outer(t[rows], t[rows]))
        np.fill_diagonal(correlation, 1)
        unit[rows] = np.linalg.cholesky(correlation) @ unit[rows]
    return pd.DataFrame({"id": subject, "t": t, "e": np.sqrt(true_variance(t)) * unit})


def fit(formula, data, structure, bandwidth):
    variance = f"kernel(t, bandwidth={bandwidth})"
    return jmcm.joint_model(
        formula, data, variance=variance, structure=structure, groups="id", time="t"
    ).fit(iterate=False)


def rase(estimate, truth):
    return np.sqrt(np.mean((estimate - truth) ** 2))


def curve_errors(result, first, second):
    grid = pd.DataFrame({"t": GRID, "x2": 0.0, "x3": 0.0, "x4": 0.0})
    intercept = result.predict(grid)
    slope = result.predict(grid.assign(x2=1.0)) - intercept
    return rase(intercept, first), rase(slope, second)


def variance_error(result):
    return rase(result.predict({"t": GRID}, component="variance"), true_variance(GRID))


def both_errors(result, name):
    corrected = result.model.fit(cov_type="bias_reduced", iterate=False)
    return [fit.bse[f"dependence.{name}"] for fit in (result, corrected)]


def parametric(rng, noise, rho):
    data = draw_errors(rng, noise, 1.0, rho)
    spread = 0.5 ** np.abs(np.subtract.outer(range(3), range(3)))
    data[["x1", "x2", "x3"]] = rng.multivariate_normal(np.zeros(3), spread, len(data))
    data["y"] = 2 * data.x1 + 1.5 * data.x2 + 3 * data.x3 + data.e
    result = fit("y ~ 0 + x1 + x2 + x3", data, "ar1", 2.53)
    return {
        **dict(zip(PRINTED["Table 1"], result.initial_params, strict=False)),
        **dict(zip(PRINTED["Table 2"], result.mean_params, strict=True)),
        "RASE σ²": variance_error(result),
        "ρ": result.dependence_params["rho"],
        "SE ρ": both_errors(result, "rho"),
        "converged": result.converged,
    }


def varying(rng, noise, rho):
    data = draw_errors(rng, noise, 0.85, rho)
    data[["x2", "x3"]] = rng.multivariate_normal(
        [0, 0], [[1, 0.5], [0.5, 1]], len(data)
    )
    data["x4"] = rng.binomial(1, 0.5, len(data))
    slope = np.sin(2 * np.pi * data.t / 12)
    data["y"] = np.sqrt(data.t / 12) + slope * data.x2 + data.x3 + 2 * data.x4 + data.e
    formula = "y ~ x3 + x4 + kernel(t, bandwidth=1.25) + kernel(t, by=x2)"
    result = fit(formula, data, "arma11", 2.53)
    errors = curve_errors(result, np.sqrt(GRID / 12), np.sin(2 * np.pi * GRID / 12))
    values = [*result.initial_params, *errors, variance_error(result)]
    return {
        **dict(zip(PRINTED["Table 3"], values, strict=True)),
        **dict(zip(PRINTED["Table 4"], result.dependence_params, strict=True)),
        "SE γ": both_errors(result, "gamma"),
        "SE ρ": both_errors(result, "rho"),
        "converged": result.converged,
    }


def near_jump(rng):
    def slope(t):
        return 2 * np.tanh(20 * (t - 7))

    data = draw_errors(rng, "N", 0.85, 0.6, n_subjects=100)
    data["x3"], other = rng.standard_normal((2, len(data)))
    data["x2"] = 8 * (
        0.95 * np.sign(7 - data.t) * data.x3 + np.sqrt(1 - 0.95**2) * other
    )
    data["x4"] = rng.binomial(1, 0.5, len(data))
    data["y"] = 16 + slope(data.t) * data.x2 + data.x3 + 2 * data.x4 + data.e
    formula = "y ~ x3 + x4 + kernel(t, bandwidth=0.4) + kernel(t, by=x2)"
    result = fit(formula, data, "arma11", 0.75)
    return {
        "difference-based β₁": result.initial_params["x3"],
        "difference-based β₂": result.initial_params["x4"],
        "weighted refit β₁": result.mean_params["x3"],
        "weighted refit β₂": result.mean_params["x4"],
    }


def print_tables(fits, titles):
    for title in titles:
        print(f"{title}: mean (spread), jmcm above the printed value\n")
        rows = []
        for place, (noise, rho) in enumerate(CELLS):
            rows.append({"noise": noise, "true ρ": rho})
            for name, text in PRINTED[title].items():
                mean, spread = map(float, text.split()[2 * place : 2 * place + 2])
                found = mean_and_spread(fits[place][name])
                rows[-1][name] = f"{found}<br>{mean:.4f} ({spread:.4f})"
                if f"SE {name}" in fits[place]:
                    errors = np.nanmean(fits[place][f"SE {name}"].tolist(), axis=0)
                    rows[-1][f"SE of {name}: robust, bias_reduced"] = (
                        "{:.4f}, {:.4f}".format(*errors)
                    )
        print_table(rows)
    print(f"{sum((~cell.converged).sum() for cell in fits)} fits did not converge.\n")


if __name__ == "__main__":
    arguments = read_arguments(__doc__, 1000)
    for example, titles in (
        (parametric, ["Table 1", "Table 2"]),
        (varying, ["Table 3", "Table 4"]),
    ):
        fits = [
            replicate(example, arguments, [2008, k], *cell)
            for k, cell in enumerate(CELLS)
        ]
        print_tables(fits, titles)
    print("Example 5.3, where β = (1, 2)\n")
    jumps = replicate(near_jump, arguments, 53)
    print_table([{name: mean_and_spread(values) for name, values in jumps.items()}])
