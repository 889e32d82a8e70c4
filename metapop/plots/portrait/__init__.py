"""Phase portraits of a scenario's rule of change."""

from metapop.plots.portrait.charts import has_portrait
from metapop.plots.portrait.panel import PortraitPanel

__all__ = ["PortraitPanel", "has_portrait"]
