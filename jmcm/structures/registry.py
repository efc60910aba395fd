"""Structures by name."""

from jmcm.arguments import check_choice
from jmcm.structures.base import Structure
from jmcm.structures.correlation.ar1 import AR1
from jmcm.structures.correlation.arma11 import ARMA11
from jmcm.structures.correlation.carma import CARMA
from jmcm.structures.correlation.exchangeable import Exchangeable
from jmcm.structures.correlation.independence import Independence
from jmcm.structures.decomposition.acd import ACD
from jmcm.structures.decomposition.hpc import HPC
from jmcm.structures.decomposition.ma import MA
from jmcm.structures.decomposition.mcd import MCD
from jmcm.structures.visits.antedependence import Antedependence
from jmcm.structures.visits.ar import AR
from jmcm.structures.visits.toeplitz import Toeplitz
from jmcm.structures.visits.unstructured import Unstructured

_CLASSES = (
    MCD,
    MA,
    ACD,
    HPC,
    Independence,
    Exchangeable,
    AR1,
    ARMA11,
    CARMA,
    Unstructured,
    Toeplitz,
    AR,
    Antedependence,
)
_BY_NAME: dict[str, type[Structure]] = {kind.name: kind for kind in _CLASSES}


def get_structure(structure: str | Structure) -> Structure:
    """Turn a name into a structure."""
    if isinstance(structure, Structure):
        return structure
    check_choice("structure", structure, _BY_NAME)
    return _BY_NAME[structure]()
