import subprocess
import sys

import pytest

from jmcm.core import memory

pytest.importorskip("resource")

CAPPED = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30,) * 2)
import matplotlib, numpy as np, pandas as pd, pytest, jmcm
matplotlib.use("Agg")

def panel(n, m, shared=False):
    t, x, y = np.random.default_rng(0).random((3, n * m))
    t = np.tile(np.arange(m), n) if shared else t
    return pd.DataFrame({"id": np.repeat(range(n), m), "t": t, "x": x, "y": y})

for formula, dependence, n, m in [
    ("y ~ 1", "ps(lag, mid)", 100, 500),
    ("y ~ ps(t, x, k=100)", None, 3000, 10),
    ("y ~ ps(x, by=C(id))", None, 3000, 10),
    ("y ~ poly(x, 20000)", None, 3000, 10),
    ("y ~ ps(x, k=5000)", None, 300, 10),
    ("y ~ C(id % 1900)", None, 200_000, 5),
    ("y ~ x", None, 20, 2000),
]:
    with pytest.raises(ValueError, match="GB of memory|columns, and a formula may have"):
        jmcm.joint_model(formula, panel(n, m), dependence=dependence, groups="id", time="t")

data = panel(3000, 400, shared=True)
result = jmcm.joint_model("y ~ 1", data, dependence="lag", groups="id", time="t").fit()
result.plot(), result.plot_diagnostics()
with pytest.raises(ValueError, match="Give the pairs that you need"):
    result.predict(component="dependence")
"""


@pytest.mark.slow
def test_under_a_cap_of_4_gb_models_are_refused_and_shared_visits_are_plotted():
    run = subprocess.run(
        [sys.executable, "-c", CAPPED], capture_output=True, text=True, timeout=300
    )
    assert run.returncode == 0, run.stderr


def test_a_containers_limit_counts(tmp_path, monkeypatch):
    (tmp_path / "memory.max").write_text("1000000\n")
    monkeypatch.setattr(memory, "_CGROUP", tmp_path)
    assert memory._machine_and_container.__wrapped__() == 1_000_000


def test_one_processs_partitions_count_together():
    here, there = (memory.Demand(6, 10, ("host", pid)) for pid in (1, 2))
    memory.check_memory([here, there], "a test", "")
    with pytest.raises(ValueError, match="GB of memory"):
        memory.check_memory([here, there, here], "a test", "")
