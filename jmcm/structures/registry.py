"""Structures by name."""

from jmcm import structures
from jmcm.arguments import check_choice
from jmcm.structures.base import Structure

_NAMES = "MCD MA ACD HPC Independence Exchangeable AR1 ARMA11 CARMA"
_BY_NAME = {name.lower(): getattr(structures, name) for name in _NAMES.split()}


def get_structure(structure: str | Structure) -> Structure:
    """Turn a name into a structure."""
    if isinstance(structure, Structure):
        return structure
    check_choice("structure", structure, _BY_NAME)
    return _BY_NAME[structure]()
