"""Small samples, and the words that a figure or a table adds to its numbers."""

import numpy as np
import pandas as pd


def rows(n_subjects, times):
    rng, subject = np.random.default_rng(0), np.arange(n_subjects).repeat(len(times))
    data = pd.DataFrame({"id": subject, "t": np.tile(times, n_subjects)})
    data["y"] = rng.normal(size=n_subjects)[subject] + rng.normal(size=len(data))
    return data


def with_covariates():
    data = rows(60, range(3))
    return data.assign(
        arm=np.where(data.id % 2, "drug", "placebo"),
        sex=np.where(data.id % 3, "f", "m"),
        age=40.0 + data.id % 4,
        other=np.random.default_rng(2).normal(size=len(data)),
    )


def remarks_of(ax):
    return " ".join(" ".join(each.get_xlabel() for each in ax.child_axes).split())


def notes_of(table):
    return " ".join(str(table).rpartition("=====")[2].split())
