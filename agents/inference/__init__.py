"""Estimates, intervals, the stopping rule and the next batch, from all data so far."""

from agents.inference.fit import Fit, fit
from agents.inference.intervals import over_identification
from agents.inference.looks import threshold
from agents.inference.model import Model
from agents.inference.stopping import Evidence
from cpet_gym.support import moved

__all__ = ["Evidence", "Fit", "Model", "fit", "over_identification", "threshold"]

__getattr__ = moved.forward(__name__)
