"""The paper's agents: CPEG, its forms for a hidden Γ, and the baselines that it is set against."""

from agents.paper import known_gamma
from agents.paper.ab_test import ABITT, ABNaive
from agents.paper.cpeug import CPEUG
from agents.paper.gamma_min import GammaMin, learn_gamma_min
from agents.paper.known_gamma import CPEG, ActionElimination, Oracle, Uniform, XYStatic
from agents.paper.offline import CPEGOffline
from agents.paper.ucb import UCBIV, UCBOLS

AGENTS = (CPEUG, CPEGOffline, UCBOLS, UCBIV, ABNaive, ABITT, *known_gamma.AGENTS)

__all__ = [
    "ABITT",
    "AGENTS",
    "CPEG",
    "CPEUG",
    "UCBIV",
    "UCBOLS",
    "ABNaive",
    "ActionElimination",
    "CPEGOffline",
    "GammaMin",
    "Oracle",
    "Uniform",
    "XYStatic",
    "learn_gamma_min",
]
