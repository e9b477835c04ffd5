"""The baselines and trained policies give the same trials alone and in lockstep."""

from dataclasses import astuple

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.dqn.policies import DQNPolicy

from agents.interface.lockstep import offers_stack
from agents.policy import Greedy, PolicyAgent, batching
from agents.policy.archive import no_learning
from agents.policy.learned import STOP_ABOVE
from agents.policy.network import RowDQNPolicy, RowPolicy
from cpet_gym import Task, instances
from evaluation.inputs.agents import resolve_agent
from evaluation.inputs.environments import resolve_environment
from evaluation.running import trials
from evaluation.scores.records import Settings
from evaluation.support.libraries import one_thread

SMALL = Task(3, 3, 3, 120, 10, hide_gamma=True, observation_version=2)


def assert_same_at_any_width(monkeypatch, env, agent, count=10, **settings):
    """Returns the trials."""
    case = resolve_environment(env), resolve_agent(agent), Settings(**settings)
    monkeypatch.setattr(trials, "MAX_WIDTH", 1)
    alone = trials.run_trials(*case, range(count))
    monkeypatch.setattr(trials, "Alone", None)
    monkeypatch.setattr(trials, "MAX_WIDTH", count - 1)  # A full stack, and then a stack of one.
    together = trials.run_trials(*case, range(count))
    assert list(map(astuple, together)) == list(map(astuple, alone))
    return alone


def network(kind, task=SMALL, **options):
    torch.manual_seed(0)
    policy = kind(task.observation_space(), task.action_space(), no_learning, **options)
    for weights in policy.parameters():
        torch.nn.init.normal_(weights, std=0.2)
    return policy


@pytest.mark.parametrize("agent", ["round-robin", "ab-naive", "ab-itt", "greedy", "learned-iv"])
@pytest.mark.parametrize(
    ("env", "settings"),
    [
        ("CPETLB-JumpAround-v0", {"checkpoints": [1, 7, 100]}),
        ("family:compliance(weak=5)", {"hide_gamma": True, "pull_cost": 1e-3, "checkpoints": [33]}),
        ("family:linear(d=9)", {"batches": 4}),
        ("family:transductive", {"hide_gamma": True, "batches": 9}),
        ("family:drifting(days=3000)", {"pull_cost": 1e-3, "checkpoints": [15]}),
        ("family:drifting(drift='walk', uptake_drift=0.4, days=3000)", {}),
    ],
)
def test_a_baseline_plays_alike_at_any_width(monkeypatch, agent, env, settings):
    if agent in ("greedy", "learned-iv") and "batches" in settings:
        agent += f"(pulls_per_action={-(-250 // settings['batches'])})"
    assert_same_at_any_width(monkeypatch, env, agent, 4, budget=250, **settings)


def test_players_that_stop_leave_the_stack_one_by_one(monkeypatch):
    settings = {"budget": 2000, "pull_cost": 2e-4}
    played = assert_same_at_any_width(
        monkeypatch, "family:compliance(gap=0.3)", "greedy", **settings
    )
    assert len({trial.samples for trial in played}) > 2


@pytest.mark.parametrize("kind", [RowPolicy, RowDQNPolicy, ActorCriticPolicy, DQNPolicy])
@pytest.mark.parametrize("stop", [False, True])
def test_a_network_plays_alike_at_any_width(monkeypatch, kind, stop):
    task = Task(7, 4, 4, 140, 10, hide_gamma=True, observation_version=2, stop=stop)
    agent, env = PolicyAgent(network(kind, task), deterministic=True), "family:compliance(weak=3)"
    assert_same_at_any_width(monkeypatch, env, agent, 5, budget=140, checkpoints=[25])


def test_a_close_choice_is_settled_alone_and_a_clear_one_is_not(monkeypatch):
    rows = np.random.default_rng(0).random((7, 3, 20), dtype=np.float32)
    rows[2, 2] = rows[2, 1]
    cases = [
        ([1.0, 2.0, 3.0], -9.0, 2),
        ([1.0, 3.0, 3.00001], -9.0, "alone"),
        ([1.0, 3.0, 3.00001], -9.0, 1),  # The close two have equal rows.
        ([1.0, 3.0, 3.00001], 0.0, 3),
        ([1.0, 2.0, 3.0], STOP_ABOVE + 1e-6, "alone"),
        ([1.0, np.nan, 3.0], -9.0, "alone"),
        ([0.0, 0.0, 0.0], -9.0, "alone"),
    ]
    scores, stop_odds, wanted = zip(*cases, strict=True)
    monkeypatch.setattr(batching, "_scores", lambda *_: (np.array(scores), np.array(stop_odds)))
    monkeypatch.setattr(batching, "_ties_equal_rows", lambda *_: True)
    policy = network(RowPolicy)
    found = batching.greedy_actions(policy, rows.reshape(7, -1), policy.action_space, lambda _: -1)
    assert found.tolist() == [-1 if action == "alone" else action for action in wanted]


@pytest.mark.parametrize("size", [3, 5, 6, 8, 9, 16, 17])
@pytest.mark.parametrize("kind", [RowPolicy, RowDQNPolicy])
def test_a_tie_between_equal_rows_falls_as_it_does_alone(kind, size):
    policy, rng = network(kind), np.random.default_rng(0)
    two_rows = rng.random((30, 2, 20), dtype=np.float32)
    observations = two_rows[:, rng.integers(2, size=size)].reshape(30, -1)

    def alone(observation):
        return policy.predict(observation[None], deterministic=True)[0].item()

    with one_thread():
        found = batching.greedy_actions(policy, observations, policy.action_space, alone)
        assert found.tolist() == list(map(alone, observations))


class OwnFeatures(FlattenExtractor):
    def forward(self, observations):
        return observations - observations.mean()


class OwnGreedy(Greedy):
    def act(self, observation):
        return super().act(observation)


def hooked():
    policy = network(RowPolicy)
    policy.network.register_forward_hook(lambda *_: None)
    return PolicyAgent(policy)


def patched():
    policy = network(ActorCriticPolicy)
    policy._predict = lambda observation, deterministic: torch.tensor([1])
    return PolicyAgent(policy)


def wrapped():
    options = {"budget": 120, "hide_gamma": True, "observation_version": 2}
    env = gym.make("CPETLB-NudgesIdentify-v0", family=lambda _: instances.compliance(), **options)
    env = gym.wrappers.TransformObservation(env, np.abs, env.observation_space)
    return PolicyAgent(network(RowPolicy), env=env)


@pytest.mark.parametrize(
    "build",
    [
        lambda: PolicyAgent(network(RowPolicy), deterministic=False),
        lambda: PolicyAgent(network(ActorCriticPolicy, features_extractor_class=OwnFeatures)),
        lambda: PolicyAgent(lambda observation: 0),
        lambda: PolicyAgent(torch.nn.LazyLinear(3)),
        hooked,
        patched,
        wrapped,
        OwnGreedy,
    ],
)
def test_what_may_sample_keep_state_or_mix_observations_runs_alone(build):
    agent = build()
    agent.reset(instances.compliance().problem(budget=120), np.random.default_rng(0))
    assert not offers_stack(agent) or agent.stack_key() is None


def test_agents_with_other_options_or_networks_do_not_share_a_stack():
    shared = network(RowPolicy)
    agents = [Greedy(), Greedy(), Greedy(optimism=2), PolicyAgent(shared), PolicyAgent(shared)]
    agents.append(PolicyAgent(network(RowPolicy)))
    for agent in agents:
        agent.reset(instances.compliance().problem(budget=120), np.random.default_rng(0))
    keys = [agent.stack_key() for agent in agents]
    assert [keys.index(key) for key in keys] == [0, 0, 2, 3, 3, 5]
