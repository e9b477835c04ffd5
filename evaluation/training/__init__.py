"""Train a policy on an identification task."""

from evaluation.training.trainer import COPIES, hyperparameters, train

__all__ = ["COPIES", "hyperparameters", "train"]
