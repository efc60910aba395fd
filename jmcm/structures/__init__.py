"""Covariance structures: how two linear predictors become a covariance matrix."""

from jmcm.structures.base import Structure
from jmcm.structures.correlation.ar1 import AR1
from jmcm.structures.correlation.arma11 import ARMA11
from jmcm.structures.correlation.base import Correlation
from jmcm.structures.correlation.carma import CARMA
from jmcm.structures.correlation.exchangeable import Exchangeable
from jmcm.structures.correlation.independence import Independence
from jmcm.structures.decomposition.acd import ACD
from jmcm.structures.decomposition.hpc import HPC
from jmcm.structures.decomposition.ma import MA
from jmcm.structures.decomposition.mcd import MCD
from jmcm.structures.parameters import Search

__all__ = [
    "ACD",
    "AR1",
    "ARMA11",
    "CARMA",
    "HPC",
    "MA",
    "MCD",
    "Correlation",
    "Exchangeable",
    "Independence",
    "Search",
    "Structure",
]
