"""A model and its run options as scaled numbers and feature switches."""

from gpurobin.plan.plan import Plan

__all__ = ["Plan"]
