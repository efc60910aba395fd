"""The public model, and the steps from its arguments to a fit."""

# Importing it makes every pickle of a model or a result hold the saved form.
from jmcm.model import pickling  # noqa: F401
from jmcm.model.factory import joint_model
from jmcm.model.joint import JointModel

__all__ = ["JointModel", "joint_model"]
