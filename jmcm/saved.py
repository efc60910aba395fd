"""Opening a saved fit or a pickle, of this release or an earlier one."""

import os
import pickle
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jmcm.model.pickling import assemble_saved, restore
from jmcm.results.marginal_means import MarginalMeans
from jmcm.results.parameters import estimates_of
from jmcm.storage.archive import damaged, read_archive
from jmcm.storage.release_0_1 import Builders, FirstUnpickler, Migration
from jmcm.storage.release_0_2 import keep_old_names
from jmcm.workflow.comparison import Comparison
from jmcm.workflow.cross_validation import CrossValidation
from jmcm.workflow.regressogram import Regressogram
from jmcm.workflow.selection import Selection

_BUILDERS = Builders(
    {
        kind.__name__: kind
        for kind in (Comparison, CrossValidation, Regressogram, Selection)
    },
    assemble_saved,
    estimates_of,
)
keep_old_names(MarginalMeans)


def load(
    path: str | os.PathLike[str], namespace: Mapping[str, object] | None = None
) -> Any:
    """Open a fit from `JointResults.save`, or a pickle made with any release.

    A file's formulas are code, and so is a pickle. Load only files that you trust.

    Parameters
    ----------
    path : str or path
    namespace : dict, optional
        The caller's own functions and structures that the fit uses, by name.

    Returns
    -------
    JointResults
        Or, from a pickle, whatever was pickled.

    Raises
    ------
    ValueError
        If the file is truncated, is no fit, or is of a newer format; or if it needs a
        name that `namespace` lacks.
    """
    path, namespace = Path(path).expanduser(), namespace or {}
    with path.open("rb") as file:
        begins = file.read(2)
    if begins == b"PK":
        return restore(*read_archive(path, namespace))
    if len(begins) < 2:
        raise damaged(path)
    foreign = ValueError(f"{path} is not a fit that jmcm saved, nor a pickle of one.")
    # Pickles begin with their protocol or, before that had a mark, with a class.
    if begins[:1] != b"\x80" and begins not in (b"cc", b"cj"):
        raise foreign
    unpickler = FirstUnpickler(path.read_bytes(), namespace)
    try:
        loaded = unpickler.load()
    except (EOFError, pickle.UnpicklingError) as error:
        raise damaged(path) from error
    if not unpickler.has_met_jmcm:
        raise foreign
    return Migration(_BUILDERS).convert(loaded)
