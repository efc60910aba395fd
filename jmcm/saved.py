"""Opening a saved fit or a pickle, of this release or an earlier one."""

import os
import pickle
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jmcm.model.pickling import assemble_saved, restore
from jmcm.results.parameters import estimates_of
from jmcm.storage.archive import damaged, read_archive
from jmcm.storage.pickles import scan_pickle
from jmcm.storage.release_0_1 import Builders, FirstUnpickler, Migration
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


def load(
    path: str | os.PathLike[str], namespace: Mapping[str, object] | None = None
) -> Any:
    """Open a fit from `JointResults.save`, or a pickle made with any release.

    Loading runs code: a file's formulas, and everything in a pickle. A pickle that names
    nothing of jmcm's is refused without being run, but that is no protection against a
    crafted file. Load only files that you trust.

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
        name that `namespace` lacks, or a function that has changed since the fit.

    Examples
    --------
    >>> import jmcm
    >>> children = jmcm.datasets.load_orthodont()
    >>> formula = "distance ~ age + (1 | child)"
    >>> result = jmcm.joint_model(formula, children, time="age").fit()
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result.save(f"{folder}/growth.jmcm")
    ...     print(jmcm.load(f"{folder}/growth.jmcm"))
    <JointResults: independence by ml, llf=-221.69>
    """
    path, namespace = Path(path).expanduser(), namespace or {}
    with path.open("rb") as file:
        begins = file.read(2)
    if begins == b"PK":
        return restore(*read_archive(path, namespace))
    if len(begins) < 2:
        raise damaged(path)
    foreign = ValueError(f"{path} is not a fit that jmcm saved, nor a pickle of one.")
    # A pickle begins with its protocol or, before protocol 2, with a class.
    if begins[:1] != b"\x80" and begins not in (b"cc", b"cj"):
        raise foreign
    content = path.read_bytes()
    names_jmcm, is_whole = scan_pickle(content)
    if not is_whole and (names_jmcm or begins[:1] == b"\x80"):
        raise damaged(path)
    if not names_jmcm:
        raise foreign
    try:
        loaded = FirstUnpickler(content, namespace).load()
    except (EOFError, pickle.UnpicklingError) as error:
        raise damaged(path) from error
    return Migration(_BUILDERS).convert(loaded)
