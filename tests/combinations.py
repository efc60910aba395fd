"""The manual's table of what combines with what, which is found by trying each pair.

The rows come from the package's own lists of methods, standard errors and features.
"""

import warnings

import numpy as np

import jmcm
from jmcm.inference.standard_errors.registry import ESTIMATORS
from jmcm.observations.traits import Feature
from jmcm.solvers.methods import METHODS
from tests.latent_samples import latent_trial

DATA = (
    latent_trial(30, 3, missed=0).query("id % 5 > 0 or t < 2").eval("level = exact + 9")
)
DATA["other"] = 9 + np.random.default_rng(0).standard_normal(len(DATA))
_SERIAL = {"structure": "ar1"}
RESPONSES = {
    "normal": ("level", _SERIAL),
    "t": ("level", {"dist": "t", "nu": 5, **_SERIAL}),
    "GEE": ("count", {"family": "poisson", **_SERIAL}),
    "mixed": ("spread", {"family": "negative_binomial", "random": "1"}),
    "copula": ("spread", {"family": "negative_binomial", **_SERIAL}),
    "censored": ("assay", {"censored": "side", **_SERIAL}),
    "scale": ("uneven", {"variance": "(1 | id)", **_SERIAL}),
    "several": ("mvbind(level, other)", _SERIAL),
}
FEATURES = {
    Feature.RANDOM: ("`random=`", {"random": "1"}),
    Feature.CLUSTER_EFFECTS: (
        "`cluster_random=`",
        {"clusters": "site", "cluster_random": "1"},
    ),
    Feature.GAPS: ("`schedule=`", {"schedule": [0, 0.5, 1, 2]}),
    Feature.WEIGHTS: ("precision `weights=`", {"weights": "dose"}),
    Feature.LINK: ("`link=`", {"link": "log"}),
    Feature.MEAN_OFFSET: ("`offset()`", {"mean": "t + offset(dose / 9)"}),
    Feature.DROPOUT: ("`dropout=`", {"dropout": "1"}),
}
#: Features that are columns of the table, or that go with one of its rows.
COVERED = {
    Feature.T,
    Feature.QUASI,
    Feature.INDIRECT,
    Feature.VARIANCE_OFFSET,
    Feature.DEPENDENCE_OFFSET,
}
_FOR_METHODS = {
    "penalized": {"mean": "ps(dose, k=4)"},
    "kernel": {"mean": "kernel(t, bandwidth=3)", "structure": "independence"},
}
CALLS = {
    "`predict(given=)`": lambda fit: fit.predict(DATA[2:3], given=DATA[:2]),
    '`component="correlation"`': lambda fit: fit.predict(
        {"t": 0, "lag": 1}, component="correlation"
    ),
    "`simulate`": lambda fit: fit.simulate(rng=0),
    "`impute`": lambda fit: fit.impute(n_draws=1, rng=0),
    "`sensitivity`": lambda fit: fit.sensitivity("arm", 0, assumptions="mar"),
    "`centiles`": lambda fit: fit.centiles(DATA[:1]),
    "`get_influence`": lambda fit: fit.get_influence(),
}


def fitted(kind, mean="arm + t", options=(), **changes):
    response, arguments = RESPONSES[kind]
    keys = {"groups": "id", "time": "t"} | arguments | changes
    return jmcm.joint_model(f"{response} ~ {mean}", DATA, **keys).fit(**dict(options))


def works(function, *arguments, **keywords):
    try:
        return function(*arguments, **keywords) is not False
    except ValueError:
        return False


def keeps_its_kind(plain, kind, options=(), **changes):
    """Some arguments turn a model into another column's, as random= does a GEE."""
    fit = fitted(kind, options={"maxiter": 0, **dict(options)}, **changes)
    return isinstance(fit._estimates.observation, type(plain._estimates.observation))


def column(kind):
    plain = fitted(kind)
    models = {"any structure": {"structure": "hpc", "dependence": "1"}}
    models |= {"`clusters=`": {"clusters": "site"}} | dict(FEATURES.values())
    for name, method in METHODS.items():
        label = (
            f"`{method.term.replace(' or ', '`, `')}`" if method.term else f'`"{name}"`'
        )
        models[label] = {"options": {"method": name}, **_FOR_METHODS.get(name, {})}
    for name in ESTIMATORS:
        method = "reml" if name == "kenward_roger" else None
        models[f'`"{name}"`'] = {"options": {"method": method, "cov_type": name}}
    found = {
        label: works(keeps_its_kind, plain, kind, **each)
        for label, each in models.items()
    }
    return found | {label: works(call, plain) for label, call in CALLS.items()}


def table():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # most of the fits take no step
        columns = [column(kind) for kind in RESPONSES]
    rows = [["with", *RESPONSES], ["---"] * (1 + len(RESPONSES))]
    rows += [
        [label, *("yes" * each[label] for each in columns)] for label in columns[0]
    ]
    return "".join(f"| {' | '.join(row)} |\n".replace("  ", " ") for row in rows)
