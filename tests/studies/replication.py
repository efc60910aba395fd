"""What the studies share: seeded replications, and Markdown tables."""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed


def read_arguments(description, replications):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--replications", type=int, default=replications)
    parser.add_argument("--jobs", type=int, default=-1)
    return parser.parse_args()


def replicate(function, arguments, seed, *args):
    """Collect the dict of each replication. Each has its own stream of random numbers."""
    seeds = np.random.SeedSequence(seed).spawn(arguments.replications)
    jobs = (delayed(_quietly)(function, seed, args) for seed in seeds)
    return pd.DataFrame(Parallel(arguments.jobs)(jobs))


def print_table(rows):
    rows = pd.DataFrame(rows).astype(str)
    for cells in [rows.columns, ["---"] * rows.shape[1], *rows.to_numpy()]:
        print("| " + " | ".join(cells) + " |")
    print(flush=True)


def mean_and_spread(values, decimals=4):
    return f"{values.mean():.{decimals}f} ({values.std():.{decimals}f})"


def _quietly(function, seed, args):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the studies count the fits that fail
        return function(np.random.default_rng(seed), *args)
