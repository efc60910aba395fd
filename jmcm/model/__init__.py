"""The public model, and the steps from its arguments to a fit."""

from jmcm.model.factory import joint_model
from jmcm.model.joint import JointModel

__all__ = ["JointModel", "joint_model"]
