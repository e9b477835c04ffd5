"""From a real experiment's log to a verdict and the next batch."""

from evaluation.analysis.result import Analysis, UnidentifiedLogError
from evaluation.analysis.steps import analyze

__all__ = ["Analysis", "UnidentifiedLogError", "analyze"]
