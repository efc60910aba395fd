"""Covariance structures: how two linear predictors become a covariance matrix."""

from jmcm.structures.acd import ACD
from jmcm.structures.ar1 import AR1
from jmcm.structures.arma11 import ARMA11
from jmcm.structures.base import Structure
from jmcm.structures.carma import CARMA
from jmcm.structures.exchangeable import Exchangeable
from jmcm.structures.hpc import HPC
from jmcm.structures.independence import Independence
from jmcm.structures.ma import MA
from jmcm.structures.mcd import MCD

__all__ = [
    "ACD",
    "AR1",
    "ARMA11",
    "CARMA",
    "HPC",
    "MA",
    "MCD",
    "Exchangeable",
    "Independence",
    "Structure",
]
