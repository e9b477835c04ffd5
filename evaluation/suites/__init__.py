"""Suites of cases, and the leaderboard over them."""

from evaluation.suites.bench import benchmark
from evaluation.suites.reader import Suite, built_in, read_suite
from evaluation.suites.scoring import leaderboard

__all__ = ["Suite", "benchmark", "built_in", "leaderboard", "read_suite"]
