"""The figures of a fit."""

from metapop.plots.fit.parameters import profiles_figure, sites_figure
from metapop.plots.fit.samples import fitted_figure, residuals_figure

__all__ = ["fitted_figure", "profiles_figure", "residuals_figure", "sites_figure"]
