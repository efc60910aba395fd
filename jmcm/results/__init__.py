"""The public results. Each file holds one group of methods."""

from jmcm.results.joint_results import JointResults

__all__ = ["JointResults"]
