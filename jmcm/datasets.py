"""Example data sets.

Most are bundled. The cattle and the CD4 data are downloaded on first use, and kept in the
folder that the environment variable ``JMCM_DATA`` names, or else in the user's cache folder.
"""

import hashlib
import os
import tomllib
from pathlib import Path

import pandas as pd

__all__ = [
    "load_cattle",
    "load_cd4",
    "load_milk",
    "load_orthodont",
    "load_pbc",
    "load_schizophrenia",
    "load_seizures",
    "load_viral_load",
    "load_wheeze",
]

_PACKAGE = Path(__file__).parent

_TIMEOUT = 30  # seconds
# A wheel holds the files inside the package, a checkout beside it.
_FOLDER = _PACKAGE / "_datasets"
if not _FOLDER.is_dir():
    _FOLDER = _PACKAGE.parent / "datasets"


def load_milk() -> pd.DataFrame:
    """Load the weekly milk protein of 79 cows on three diets, with dropout.

    Returns
    -------
    DataFrame
        1,337 rows of ``cow``, ``diet``, ``week`` and ``protein``, from Diggle, Liang
        and Zeger (1994).
    """
    return pd.read_csv(_FOLDER / "milk.csv")


def load_orthodont() -> pd.DataFrame:
    """Load a dental distance of 27 children, each measured at four ages.

    Returns
    -------
    DataFrame
        108 rows of ``child``, ``sex``, ``age`` and ``distance``, from Potthoff and Roy
        (1964).
    """
    return pd.read_csv(_FOLDER / "orthodont.csv")


def load_wheeze() -> pd.DataFrame:
    """Load whether each of 537 children wheezed, at the ages of 7 to 10.

    Returns
    -------
    DataFrame
        2,148 rows of ``child``, ``age``, ``smoke`` (1 if the mother smoked) and ``wheeze``,
        from the Six Cities study (Fitzmaurice and Laird, 1993).
    """
    return pd.read_csv(_FOLDER / "wheeze.csv")


def load_seizures() -> pd.DataFrame:
    """Load the seizure counts of 59 patients with epilepsy, in four periods of two weeks.

    Returns
    -------
    DataFrame
        236 rows of ``patient``, ``period``, ``arm``, ``baseline`` (the count in the eight
        weeks before), ``age`` and ``seizures``, from Thall and Vail (1990).
    """
    return pd.read_csv(_FOLDER / "seizures.csv")


def load_schizophrenia() -> pd.DataFrame:
    """Load the severity of illness of 437 patients in a trial of antipsychotic drugs.

    Returns
    -------
    DataFrame
        1,603 rows of ``id``, ``week``, ``drug`` (1, or 0 for placebo), ``imps79`` (severity
        from 1 to 7) and ``imps79o`` (the same in four ordered classes), from the NIMH
        Schizophrenia Collaborative Study (Hedeker and Gibbons, 1997).
    """
    return pd.read_csv(_FOLDER / "schizophrenia.csv")


def load_viral_load() -> pd.DataFrame:
    """Load the HIV viral loads of 72 children after an interruption of their treatment.

    Returns
    -------
    DataFrame
        362 rows of ``id``, ``visit`` (the child's own count), ``month``, ``rna`` (copies per
        millilitre), ``side`` (``"left"`` at the limits of 50 and 400, ``"right"`` at 750,000,
        and otherwise ``"none"``) and ``below`` (whether the side is left), from Saitoh and
        others (2008).
    """
    return pd.read_csv(_FOLDER / "uti.csv")


def load_pbc() -> pd.DataFrame:
    """Load four blood tests of 312 patients with primary biliary cirrhosis, over four years.

    Returns
    -------
    DataFrame
        1,108 rows of ``id``, ``arm``, ``visit`` (the planned year, from 0 to 4), ``year`` (the
        actual one), ``bili`` (bilirubin), ``albumin``, ``chol`` (cholesterol, of which 416
        values are missing) and ``platelet``, from the Mayo Clinic's trial of penicillamine
        (Murtaugh and others, 1994).
    """
    return pd.read_csv(_FOLDER / "pbc.csv")


def load_cattle() -> pd.DataFrame:
    """Load the weights of 60 cattle in two treatment groups, on 11 days.

    Returns
    -------
    DataFrame
        660 rows of ``id``, ``group``, ``day`` and ``weight``, from Kenward (1987).

    Raises
    ------
    OSError
        If the file is not cached and cannot be downloaded.
    """
    cattle = pd.read_csv(_fetch("kenward.cattle.csv"))
    cattle = cattle.rename(columns={"animal": "id", "trt": "group"})
    return cattle[["id", "group", "day", "weight"]]


def load_cd4() -> pd.DataFrame:
    """Load the CD4 cell counts of 369 men in the Multicenter AIDS Cohort Study.

    Returns
    -------
    DataFrame
        2,376 rows of ``id``, ``time`` (years since seroconversion), ``cd4``, ``age``,
        ``packs``, ``drugs``, ``sex`` (the centred number of partners) and ``cesd`` (a
        depression score), from Zeger and Diggle (1994).

    Raises
    ------
    OSError
        If the file is not cached and cannot be downloaded.
    """
    cd4 = pd.read_csv(_fetch("aids.csv"))
    return cd4[["id", "time", "cd4", "age", "packs", "drugs", "sex", "cesd"]]


def _registry() -> dict[str, dict[str, str]]:
    return tomllib.loads((_FOLDER / "registry.toml").read_text(encoding="utf-8"))


def _cache() -> Path:
    import pooch

    return Path(os.environ.get("JMCM_DATA") or pooch.os_cache("jmcm")).expanduser()


def _fetch(name: str) -> Path:
    import pooch

    entry = _registry()[name]
    path = _cache() / name
    remedy = (
        f"Get {entry['url']} and save it as {path}, or set JMCM_DATA to a folder that "
        f"holds {name}."
    )
    if path.exists():
        # pooch would overwrite it, but the file may be the user's own.
        if hashlib.sha256(path.read_bytes()).hexdigest() != entry["sha256"]:
            raise OSError(f"{path} does not have the expected checksum. {remedy}")
        return path
    try:
        download = pooch.HTTPDownloader(timeout=_TIMEOUT)
        pooch.retrieve(
            entry["url"], entry["sha256"], name, path.parent, downloader=download
        )
    except (OSError, ValueError) as error:
        nearest = next(folder for folder in path.parents if folder.exists())
        if isinstance(error, PermissionError) or not os.access(nearest, os.W_OK):
            remedy = (
                f"The folder {path.parent} cannot be written to. Set JMCM_DATA to one that "
                f"can, or that holds the file from {entry['url']}."
            )
        raise OSError(f"{name} could not be downloaded. {remedy}") from error
    return path
