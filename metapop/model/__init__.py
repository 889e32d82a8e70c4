"""The Mesa model, its agents and its collector. No other part of metapop imports Mesa."""

from metapop.model.agent import Subpopulation
from metapop.model.model import MetapopModel

__all__ = ["MetapopModel", "Subpopulation"]
