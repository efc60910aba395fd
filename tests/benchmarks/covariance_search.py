"""Time select_covariance on one core, on the panels in the folder `panels` of JMCM_DATA.

Each is a CSV file with the columns id, t and y. A file bic.json beside them may give each
one's least BIC among other models.
"""

import json
import os
import time
import warnings
from pathlib import Path

import pandas as pd

import jmcm

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = Path(os.environ["JMCM_DATA"]) / "panels"
    known = (
        json.loads(path.read_text()) if (path := folder / "bic.json").exists() else {}
    )
    print(
        "| panel | rows | default's BIC | flagged | search's BIC | others' | models | time |"
    )
    print("| --- " * 8 + "|")
    for path in sorted(folder.glob("*.csv")):
        call = {
            "formula": "y ~ poly(t, 2)",
            "data": pd.read_csv(path),
            "groups": "id",
            "time": "t",
        }
        default, start = jmcm.joint_model(**call).fit(), time.process_time()
        search = jmcm.select_covariance(**call)
        seconds, flagged = time.process_time() - start, default.check().flagged.sum()
        print(
            f"| {path.stem} | {default.nobs} | {default.bic:.1f} | {flagged} | "
            f"{search.best.bic:.1f} | {known.get(path.stem, '')} | {len(search.table)} | "
            f"{seconds:.1f} s |",
            flush=True,
        )
