"""The field's standard algorithms, on the IV estimate."""

from agents.rivals.games import FrankWolfe, LinGame
from agents.rivals.halving import SequentialHalving
from agents.rivals.pairwise import LinGapE, TopTwo
from agents.rivals.rage import RAGE

AGENTS = (RAGE, LinGapE, TopTwo, SequentialHalving, LinGame, FrankWolfe)

__all__ = ["AGENTS", "RAGE", "FrankWolfe", "LinGame", "LinGapE", "SequentialHalving", "TopTwo"]
