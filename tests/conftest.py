import os

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

import jmcm
from tests.samples import irregular

matplotlib.use("Agg")
settings.register_profile(
    "seeded", derandomize=True, max_examples=12, deadline=None, database=None
)
settings.load_profile("seeded")
# The workers inherit this. Their own threads would only compete for the same cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.hookimpl(tryfirst=True)  # so that `-m slow` sees the marks added here
def pytest_collection_modifyitems(config, items):
    """Run the quick tier alone, unless the command chooses its own tests."""
    for item in items:
        mark = item.get_closest_marker("slow_except")
        if mark and item.callspec.id not in mark.args:
            item.add_marker(pytest.mark.slow)
    choices = "file_or_dir", "keyword", "markexpr", "lf"
    if any(config.getoption(name, None) for name in choices):
        return
    check_quick_cases_exist(items)
    slow = [item for item in items if item.get_closest_marker("slow")]
    items[:] = [item for item in items if not item.get_closest_marker("slow")]
    config.hook.pytest_deselected(items=slow)


def check_quick_cases_exist(items):
    """Keep a renamed case from leaving the quick tier unnoticed."""
    collected = {(item.path, item.name) for item in items}
    for item in items:
        for mark in item.iter_markers("slow_except"):
            for case in mark.args:
                if (item.path, f"{item.originalname}[{case}]") not in collected:
                    raise pytest.UsageError(
                        f"{item.originalname} has no case {case!r}, which its "
                        "slow_except mark names."
                    )


def downloaded(name, load):
    """Load a data set only if it is cached, so that no test reaches the network."""
    if not (jmcm.datasets._cache() / name).exists():
        advice = (
            f"{name} is not cached. Run jmcm.datasets.{load.__name__}() once, or set "
            "JMCM_DATA to a folder that holds it."
        )
        (pytest.fail if os.environ.get("CI") else pytest.skip)(advice)
    return load()


@pytest.fixture(autouse=True)
def figures_are_closed():
    yield
    plt.close("all")


@pytest.fixture
def cattle():
    return downloaded("kenward.cattle.csv", jmcm.datasets.load_cattle)


@pytest.fixture
def cattle_a(cattle):
    return cattle.query("group == 'A'")


@pytest.fixture
def cd4():
    return downloaded("aids.csv", jmcm.datasets.load_cd4)


@pytest.fixture
def fev():
    """The artificial trial of R's mmrm, if JMCM_DATA has it."""
    path = jmcm.datasets._cache() / "fev.csv"
    if not path.exists():
        pytest.skip("fev.csv, the fev_data of R's mmrm, is not in JMCM_DATA.")
    return pd.read_csv(path)


def two_in_seven_missed(data):
    return data[np.arange(len(data)) % 7 % 4 != 1]


@pytest.fixture
def cattle_a_gaps(cattle_a):
    return two_in_seven_missed(cattle_a)


@pytest.fixture
def orthodont_gaps(orthodont):
    return two_in_seven_missed(orthodont)


@pytest.fixture
def milk():
    return jmcm.datasets.load_milk()


@pytest.fixture
def orthodont():
    return jmcm.datasets.load_orthodont()


@pytest.fixture
def data():
    return irregular()


@pytest.fixture
def schizophrenia():
    return jmcm.datasets.load_schizophrenia()


@pytest.fixture
def uti():
    return jmcm.datasets.load_viral_load()


@pytest.fixture
def wheeze():
    return jmcm.datasets.load_wheeze()


@pytest.fixture
def seizures():
    return jmcm.datasets.load_seizures()
