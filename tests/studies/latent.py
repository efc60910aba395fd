"""Coverage and size for mixed models, the random scale, censoring and the copula.

The trials have two arms and five visits, of which a tenth are missed.
"""

import sys
from pathlib import Path

from replication import print_table, read_arguments, replicate

sys.path.append(str(Path(__file__).parents[2]))
from tests.latent_samples import FAMILIES, TRUTH, latent_model, latent_trial

TRUE = {"mean.arm": TRUTH[1], "mean.t": TRUTH[2]}


def covers(result):
    limits = result.conf_int()
    return {
        name: limits.loc[name, 0] < value < limits.loc[name, 1]
        for name, value in TRUE.items()
    } | {"converged": result.converged}


def mixed(rng, kind, n):
    """Cover with a true effect, and test for one that is absent."""
    found = covers(latent_model(kind, latent_trial(n, 5, rng)).fit())
    if kind == "scale":
        null = latent_trial(n, 5, rng).assign(uneven=lambda data: data.exact)
        smaller = {"variance": "1"}
    else:
        null, smaller = (
            latent_trial(n, 5, rng, sd=0),
            {"random": None, "structure": "independence"},
        )
    full, restricted = (
        latent_model(kind, null, **each).fit("ml") for each in ({}, smaller)
    )
    if not (full.converged and restricted.converged):
        return found | {"converged": False}
    return found | {"false rejections": full.compare_lr_test(restricted)[1] < 0.05}


def censored(rng, share):
    data = latent_trial(100, 5, rng, rho=0.6, censored=share)
    result, substituted = (
        latent_model("censored", data, censored=side).fit() for side in ("side", None)
    )
    biases = (each.params["mean.t"] / TRUTH[2] - 1 for each in (result, substituted))
    return covers(result) | dict(
        zip(("bias of the slope", "with the limit substituted"), biases, strict=True)
    )


def dropout(rng):
    """After an event, half of the subjects leave."""
    data = latent_trial(100, 5, rng, rho=0.7, missed=0)
    leaves = (data.binary == 1) & (rng.random(len(data)) < 0.5)
    data = data[leaves.groupby(data.id).cumsum() == leaves]
    model = latent_model("copula binomial", data)
    copula, gee = (
        model.fit("ml"),
        latent_model("copula binomial", data, structure="exchangeable").fit(),
    )
    slopes = {"copula": copula, "GEE, exchangeable": gee, "GEE, ar1": model.fit()}
    return covers(copula) | {
        f"bias of {name}": each.params["mean.t"] / TRUTH[2] - 1
        for name, each in slopes.items()
    }


def row(function, arguments, *settings):
    return (
        replicate(function, arguments, len(str(settings)), *settings)
        .astype(float)
        .mean()
        .map("{:.1%}".format)
    )


if __name__ == "__main__":
    arguments = read_arguments(__doc__, 500)
    kinds = [*(f"mixed {name}" for name in FAMILIES), "scale"]
    print_table(
        {"model": kind, "subjects": n, **row(mixed, arguments, kind, n)}
        for kind in kinds
        for n in (50, 200)
    )
    print_table(
        {"censored": share, **row(censored, arguments, share)} for share in (0.2, 0.5)
    )
    print_table([row(dropout, arguments)])
