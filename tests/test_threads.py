"""Several threads may be the first to use the package's names."""

import os
import subprocess
import sys

import pytest

# Each attempt is a fork, so that the slow imports of other packages are made once.
SCRIPT = """
import os, sys, threading
from concurrent.futures import ThreadPoolExecutor
import pandas, patsy, scipy.special, scipy.linalg, scipy.optimize, statsmodels.iolib.summary
import jmcm

names = "joint_model load plan_trial select JointResults MarginalMeans structures".split()
barrier = threading.Barrier(len(names))

def use(name):
    barrier.wait()
    return getattr(jmcm, name)

for attempt in range(5):
    if os.fork() == 0:
        sys.setswitchinterval(1e-4)
        with ThreadPoolExecutor(len(names)) as pool:
            list(pool.map(use, names))
        os._exit(0)
    assert os.wait()[1] == 0
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="The attempts are forks.")
def test_first_uses_from_several_threads():
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
