"""A model and its run options as scaled numbers and feature switches."""

from gpurobin.plan.plan import Plan, make_plan

__all__ = ["Plan", "make_plan"]
