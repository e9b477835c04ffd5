"""Point out a policy that explores when it samples, but not when it plays its likeliest action."""

from __future__ import annotations

import contextlib
import copy
import warnings
from collections.abc import Sequence

import numpy as np

from agents.policy import PolicyAgent
from agents.policy.calling import is_module, is_stock
from agents.policy.players import plays_blocks
from cpet_gym.envs.sampler import Sampler
from evaluation.inputs.agents import Contender
from evaluation.running.preflight import Case
from evaluation.support.threads import one_thread

_MOST_ACTIONS = 100
"""Of a long episode, this many actions are enough to see whether a policy is stuck."""

_STUCK_SHARE = 2 / 3
"""Greedy play counts as stuck if it tries at most this share of what sampled play tries. A trained
policy may skip a few instruments on purpose."""


def warn_if_undecided(contenders: Sequence[Contender], case: Case) -> None:
    """Warn of each network that plays greedily by default, and is then stuck on few instruments."""
    policies = [
        (contender.name, player.policy)
        for contender in contenders
        for player in contender.players
        if player.policy is not None
    ]
    if not all(agent.deterministic for _, agent in policies):
        return
    warned = set()
    for name, agent in policies:
        is_network = is_stock(agent.policy) or is_module(agent.policy)
        if name in warned or not (is_network and agent.greedy_by_default):
            continue
        greedy, sampled = (_tried(agent, case, deterministic) for deterministic in (True, False))
        if 0 < greedy <= _STUCK_SHARE * sampled:
            warned.add(name)
            warnings.warn(
                f"{name} tries {greedy} of the instruments when it plays its most likely action, "
                f"and {sampled} when it samples, so it may score better with deterministic=False",
                stacklevel=5,
            )


def _tried(agent: PolicyAgent, case: Case, deterministic: bool) -> int:
    """How many instruments it pulls in one episode. Zero if it fails, which trials will record."""
    probe = copy.copy(agent)
    probe.host, probe.deterministic = case.scenario.task, deterministic
    with one_thread(), contextlib.suppress(Exception):
        sampler = Sampler(case.env, 0, limited=False)
        probe.reset(case.settings.problem(case.instance), np.random.default_rng(0))
        for _ in range(_MOST_ACTIONS):
            if probe.done:
                break
            pull = sampler.serve if plays_blocks(probe) else sampler.pull
            probe.update(pull(probe.propose()))
        return int(np.count_nonzero(probe.episode.evidence.counts))
    return 0
