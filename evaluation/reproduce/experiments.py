"""What the paper runs: each experiment's environments and agents."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cpet_gym import instances
from evaluation.inputs.environments import instance_of, resolve_environment
from evaluation.theory import bounds

MEMBERSHIP = "CPETLB-Membership-v0"
DELTA = 0.1

KNOWN = {name: name for name in ("cpeg", "oracle", "xy-static", "uniform", "action-elimination")}
HIDDEN = {
    f"{gamma}, {theta}": f"cpeug(gamma_design='{gamma}', theta_design='{theta}')"
    for gamma in ("xy", "uniform")
    for theta in ("xy", "uniform")
}
MOTIVATING = {name: name for name in ("cpeg", "oracle", "ucb-iv", "ucb-ols", "ab-naive", "ab-itt")}

_JUMP_HIDDEN = "CPETLB-JumpAround-v0(theta=[1, -0.95, 0.45, 0.45, 0.9, 0.45])"
_INTERPOLATION_HIDDEN = "CPETLB-Interpolation-v0(epsilon=0.99)"


@dataclass(frozen=True)
class Run:
    """One call of `evaluate`.

    Attributes:
        experiment: The name of the picture and the CSV file that it goes into.
        setting: Its place on that picture's horizontal axis.
        agents: Labels, and the agents that they stand for.
        repeats: Its trials, as a multiple of the number asked for.
    """

    experiment: str
    setting: float | str
    env: str
    agents: Mapping[str, str]
    hide_gamma: bool = False
    budget: int | None = None
    checkpoints: tuple[int, ...] = ()
    repeats: int = 1


def runs(horizon: int) -> list[Run]:
    """Every run, with `horizon` pulls for the motivating example."""
    points = tuple(horizon * step // 50 for step in range(1, 51))
    hidden = {"JumpAround": _JUMP_HIDDEN, "Interpolation": _INTERPOLATION_HIDDEN}
    strengths = (1.0, 0.9, 0.8, 0.7)
    # The bound is about error rates near 5%, which take more trials to tell apart.
    least = math.floor(bounds.non_adaptive_lower_bound(instances.worst_case()))
    around = tuple(math.floor(least * 2 ** (step / 2)) for step in range(-4, 7))
    return [
        Run("identification", "Membership", MEMBERSHIP, MOTIVATING, False, horizon, points),
        Run("known_jump_around", "JumpAround", "CPETLB-JumpAround-v0", KNOWN),
        *(Run("known_interpolation", e, _interpolation(e), KNOWN) for e in strengths),
        *(
            Run("known_permuted", e, _interpolation(e, ", permutation=[1, 2, 3, 0]"), KNOWN)
            for e in strengths
        ),
        Run("hidden_jump_around", "JumpAround", _JUMP_HIDDEN, HIDDEN, True),
        Run("hidden_interpolation", "Interpolation", _INTERPOLATION_HIDDEN, HIDDEN, True),
        *(Run("hidden_theory", name, env, _theory(env), True) for name, env in hidden.items()),
        *(
            Run("weak_instruments", e, _interpolation(e), {"cpeg": "cpeg"})
            for e in (0.8, 0.4, 0.2, 0.1, 0.05)
        ),
        Run(
            "lower_bound",
            least,
            "CPETLB-WorstCase-v0",
            {"oracle": "oracle"},
            budget=around[-1],
            checkpoints=around,
            repeats=10,
        ),
    ]


def _interpolation(epsilon: float, more: str = "") -> str:
    return f"CPETLB-Interpolation-v0(epsilon={epsilon}{more})"


def _theory(env: str) -> dict[str, str]:
    gamma = instance_of(resolve_environment(env).environment(0)).gamma
    strength = math.floor(1e6 * np.linalg.svd(gamma, compute_uv=False)[-1]) / 1e6
    return {
        "γ_min given": f"cpeug(constants='theory', gamma_min={strength})",
        "γ_min learned": "cpeug(constants='theory')",
    }
