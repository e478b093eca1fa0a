"""The engine of the master equation: counts on a grid, and its two methods."""
