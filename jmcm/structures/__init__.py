"""Covariance structures: how two linear predictors become a covariance matrix."""

from jmcm.structures.base import Structure
from jmcm.structures.correlation.ar1 import AR1
from jmcm.structures.correlation.arma11 import ARMA11
from jmcm.structures.correlation.base import Correlation, factor_correlation
from jmcm.structures.correlation.carma import CARMA
from jmcm.structures.correlation.exchangeable import Exchangeable
from jmcm.structures.correlation.independence import Independence
from jmcm.structures.decomposition.acd import ACD
from jmcm.structures.decomposition.gzt import GZT
from jmcm.structures.decomposition.hpc import HPC
from jmcm.structures.decomposition.ma import MA
from jmcm.structures.decomposition.mcd import MCD
from jmcm.structures.decomposition.pac import PAC
from jmcm.structures.parameters import Search
from jmcm.structures.visits.antedependence import Antedependence
from jmcm.structures.visits.ar import AR
from jmcm.structures.visits.toeplitz import Toeplitz
from jmcm.structures.visits.unstructured import Unstructured

__all__ = [
    "ACD",
    "AR",
    "AR1",
    "ARMA11",
    "CARMA",
    "GZT",
    "HPC",
    "MA",
    "MCD",
    "PAC",
    "Antedependence",
    "Correlation",
    "Exchangeable",
    "Independence",
    "Search",
    "Structure",
    "Toeplitz",
    "Unstructured",
    "factor_correlation",
]
