"""The Mesa model, its agents and its collector. Only this and the page import Mesa."""

from metapop.model.agent import Subpopulation
from metapop.model.model import MetapopModel

__all__ = ["MetapopModel", "Subpopulation"]
