"""Run the tests under the oldest dependencies that are allowed, and under the newest Python.

Usage: python tests/versions.py {oldest,newest} FOLDER [pytest's arguments]

The environment is made in FOLDER, and is reused if it is there. The newest Python comes from
conda-forge, by micromamba.
"""

import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))[
    "project"
]


def run(*command):
    subprocess.run(list(map(str, command)), check=True, cwd=ROOT)


def create(which, folder):
    oldest_python = PROJECT["requires-python"].replace(">=", "=")
    python = "python" + oldest_python * (which == "oldest")
    run("micromamba", "create", "-qy", "-p", folder, "-c", "conda-forge", python, "pip")
    floors = [each.replace(">=", "==") for each in PROJECT["dependencies"]]
    install = [
        folder / "bin" / "python",
        "-m",
        "pip",
        "install",
        "--quiet",
        "--prefer-binary",
    ]
    run(*install, "--editable", ".[test]", *floors * (which == "oldest"))


if __name__ == "__main__":
    if len(sys.argv) < 3 or sys.argv[1] not in ("oldest", "newest"):
        sys.exit(__doc__)
    folder = Path(sys.argv[2]).resolve()
    if not (folder / "bin" / "pytest").exists():
        create(sys.argv[1], folder)
    command = [folder / "bin" / "pytest", *sys.argv[3:]]
    sys.exit(subprocess.run(command, cwd=ROOT).returncode)
