"""The laws of `(x, y)` given an instrument: one pull at a time, or summed over many.

The same classes draw for a stack of instances: see `stacks`.
"""

from cpet_gym.noise.base import Noise
from cpet_gym.noise.cells import BernoulliCells, GaussianCells
from cpet_gym.noise.empirical import EmpiricalNoise
from cpet_gym.noise.gaussian import GaussianNoise
from cpet_gym.noise.matched import MATCH_FROM, LocationCells, SphereCells
from cpet_gym.noise.revenue import RevenueCells
from cpet_gym.noise.segmented import SegmentedNoise
from cpet_gym.noise.shifted import ShiftedNoise

__all__ = [
    "MATCH_FROM",
    "BernoulliCells",
    "EmpiricalNoise",
    "GaussianCells",
    "GaussianNoise",
    "LocationCells",
    "Noise",
    "RevenueCells",
    "SegmentedNoise",
    "ShiftedNoise",
    "SphereCells",
]
