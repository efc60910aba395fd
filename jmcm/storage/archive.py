"""The file: a zip of manifest.json and the arrays that it numbers."""

import io
import json
import os
import shutil
import struct
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jmcm.storage.schema import FORMAT
from jmcm.storage.state import Packed, check_version

_MANIFEST = "manifest.json"
# A changed bit can make zipfile take a member for encrypted, or for one of another kind.
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, struct.error, EOFError, KeyError, OSError,
    OverflowError, RuntimeError, ValueError,
)  # fmt: skip


def write_archive(path: str | os.PathLike[str], packed: Packed) -> None:
    """Write beside the file and then rename, so that a failure leaves an earlier one whole."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist.")
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
                manifest = packed.manifest | {"n_arrays": len(packed.arrays)}
                archive.writestr(_MANIFEST, json.dumps(manifest, allow_nan=False))
                for number, array in enumerate(packed.arrays):
                    with archive.open(
                        f"arrays/{number}.npy", "w", force_zip64=True
                    ) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def read_archive(path: Path, namespace: Mapping[str, object]) -> Packed:
    """Read a file that begins as a zip does."""
    try:
        with zipfile.ZipFile(path) as archive:
            has_manifest = _MANIFEST in archive.namelist()
            manifest = json.loads(archive.read(_MANIFEST)) if has_manifest else None
            is_known = isinstance(manifest, dict) and manifest.get(
                "jmcm_format"
            ) in range(FORMAT + 1)
            count = manifest["n_arrays"] if manifest and is_known else 0
            members = (archive.read(f"arrays/{k}.npy") for k in range(count))
            arrays = [
                np.load(io.BytesIO(member), allow_pickle=False) for member in members
            ]
    except _DAMAGE as error:
        raise damaged(path) from error
    if not isinstance(manifest, dict) or "jmcm_format" not in manifest:
        raise ValueError(f"{path} is a zip file, but not a fit that jmcm saved.")
    check_version(manifest["jmcm_format"])
    return Packed(manifest, arrays, dict(namespace))


def damaged(path: Path) -> ValueError:
    """Make the error for a file that begins well."""
    return ValueError(f"{path} is truncated or damaged, and cannot be read.")
