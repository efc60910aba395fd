"""How a subject's normal vector is observed: directly, or behind its responses."""

from jmcm.observations.base import Observation
from jmcm.observations.terms import Terms

__all__ = ["Observation", "Terms"]
