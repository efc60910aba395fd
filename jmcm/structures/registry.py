"""Structures by name."""

from jmcm.arguments import check_choice, folded, listing
from jmcm.structures.base import Structure
from jmcm.structures.correlation.ar1 import AR1
from jmcm.structures.correlation.arma11 import ARMA11
from jmcm.structures.correlation.carma import CARMA
from jmcm.structures.correlation.exchangeable import Exchangeable
from jmcm.structures.correlation.independence import Independence
from jmcm.structures.decomposition.acd import ACD
from jmcm.structures.decomposition.gzt import GZT
from jmcm.structures.decomposition.hpc import HPC
from jmcm.structures.decomposition.ma import MA
from jmcm.structures.decomposition.mcd import MCD
from jmcm.structures.decomposition.pac import PAC
from jmcm.structures.visits.antedependence import Antedependence
from jmcm.structures.visits.ar import AR
from jmcm.structures.visits.separable import Separable
from jmcm.structures.visits.toeplitz import Toeplitz
from jmcm.structures.visits.unstructured import Unstructured

_CLASSES = (
    MCD,
    MA,
    ACD,
    HPC,
    PAC,
    GZT,
    Independence,
    Exchangeable,
    AR1,
    ARMA11,
    CARMA,
    Unstructured,
    Toeplitz,
    AR,
    Antedependence,
    Separable,
)
BY_NAME: dict[str, type[Structure]] = {kind.name: kind for kind in _CLASSES}

_SHORT = {
    "cs": "exchangeable",
    "un": "unstructured",
    "us": "unstructured",
    "toep": "toeplitz",
}
_SHORT |= {"ind": "independence", "ante": "antedependence", "ad": "antedependence"}
_OF_STATSMODELS = {
    "Independence": "'independence'",
    "Exchangeable": "'exchangeable'",
    "Autoregressive": "'ar1', or 'ar' to count in visits",
    "Stationary": "'toeplitz'",
    "Unstructured": "'unstructured'",
}

_BY_VISIT = ", variance='C(visit)', with the name of your time column"
# The names of R's mmrm and of SAS, several of which look like another structure here.
_OF_MMRM_AND_SAS = {
    "ar(1)": "'ar'",
    "ar1h arh(1) arh1": "'ar'" + _BY_VISIT,
    "csh": "'exchangeable'" + _BY_VISIT,
    "toeph": "'toeplitz'" + _BY_VISIT,
    "adh ante(1)": "'antedependence'" + _BY_VISIT,
    "un(1)": "'independence'" + _BY_VISIT,
    "unr": "'unstructured'",
    "un@un": "'separable', with mvbind(a, b) or responses=",
    "un@ar(1)": "'ar', with mvbind(a, b) or responses=",
    "un@cs": "'exchangeable', with mvbind(a, b) or responses=",
    "vc simple": "'independence'",
    "sp_exp sp(pow) sp(exp)": "'ar1'",
    "arma(1,1)": "'arma11', which is in continuous time",
    "sp_gau sp(gau)": "<your own subclass of jmcm.structures.Correlation>",
}


def get_structure(structure: str | Structure) -> Structure:
    """Turn a name into a structure."""
    if isinstance(structure, Structure):
        return structure
    if type(structure).__module__ == "statsmodels.genmod.cov_struct":
        raise ValueError(
            f"That is statsmodels' {type(structure).__name__}. {equivalent(structure)}"
        )
    name = folded(structure)
    name = _SHORT.get(name, name) if isinstance(name, str) else name
    for names, instead in _OF_MMRM_AND_SAS.items():
        if isinstance(name, str) and name.replace(" ", "") in names.split():
            raise ValueError(
                f"For {structure!r} of mmrm or SAS, write structure={instead}."
            )
    check_choice("structure", name, BY_NAME)
    return BY_NAME[name]()


def equivalent(cov_struct: object) -> str:
    """Say what stands here for one of statsmodels' covariance structures."""
    name = _OF_STATSMODELS.get(type(cov_struct).__name__)
    return (
        f"Here write structure={name}."
        if name
        else f"Here structure= is one of {listing(BY_NAME, None)}."
    )
