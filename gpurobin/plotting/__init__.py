"""Plots of results. Each draws on `ax` if one is given, and returns the Matplotlib figure."""

from gpurobin.plotting.curves import plot_flux, plot_survival
from gpurobin.plotting.maps import plot_density, plot_hits

__all__ = ["plot_density", "plot_flux", "plot_hits", "plot_survival"]
