"""Optimal experimental designs, each with a certificate, and their rounding to whole pulls."""

from agents.design.e_optimal import e_optimal
from agents.design.minimax import (
    design_value,
    directional,
    pair_variances,
    rho_star,
    xy_optimal,
)
from agents.design.result import CERTIFIED_GAP, Design, UncertifiedDesignWarning, clear_cache
from agents.design.rounding import OMEGA, minimum_samples, round_design
from cpet_gym.support.arrays import apportion

__all__ = [
    "CERTIFIED_GAP",
    "OMEGA",
    "Design",
    "UncertifiedDesignWarning",
    "apportion",
    "clear_cache",
    "design_value",
    "directional",
    "e_optimal",
    "minimum_samples",
    "pair_variances",
    "rho_star",
    "round_design",
    "xy_optimal",
]
