"""The paper's agents: CPEG, its forms for a hidden Γ, and the baselines that it is set against."""

from agents.paper.baselines import ABITT, UCBIV, UCBOLS, ABNaive
from agents.paper.cpeug import CPEUG
from agents.paper.gamma_min import GammaMin, learn_gamma_min
from agents.paper.known_gamma import CPEG, ActionElimination, Oracle, Uniform, XYStatic
from agents.paper.offline import CPEGOffline

_ON_KNOWN_GAMMA = (CPEG, Oracle, XYStatic, Uniform, ActionElimination)
AGENTS = (CPEUG, CPEGOffline, UCBOLS, UCBIV, ABNaive, ABITT, *_ON_KNOWN_GAMMA)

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
