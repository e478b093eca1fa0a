"""Reactions between two particles, and the dissociations that undo them."""
