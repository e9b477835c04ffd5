"""`greedy`, `learned-iv`, and the network behind it."""

import subprocess
import sys
from dataclasses import replace
from importlib import resources

import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3 as sb3
import torch

from agents.policy import Greedy, LearnedIV, RoundRobin
from agents.policy.learned import network_actions, shipped_weights
from agents.policy.network import RowDQNPolicy, RowPolicy
from cpet_gym import IdentifyVectorEnv, InputError, NotApplicableError, Task, families, instances
from evaluation import evaluate
from evaluation.training import play
from evaluation.training.task import take_turns

RULES = {
    "greedy": Greedy().actions,
    "learned-iv": lambda seen, stop: network_actions(shipped_weights(), seen, stop),
}


def random_policy(kind, stop):
    task = Task(5, 3, 3, 100, 5, observation_version=2, stop=stop)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        policy = kind(task.observation_space(), task.action_space(), lambda _: 0.0)
        for weights in policy.parameters():
            torch.nn.init.normal_(weights, std=0.3)
    return policy


def observations(size):
    return np.random.default_rng(0).random((200, size, 20), np.float32)


@pytest.mark.parametrize("kind", [RowPolicy, RowDQNPolicy])
@pytest.mark.parametrize("size", [2, 5, 40])
def test_the_policy_follows_the_rows_at_any_size(kind, size):
    policy, rows = random_policy(kind, stop=True), observations(size)
    rows[..., 10:] = rows[:, :1, 10:]
    order = np.random.default_rng(1).permutation(size)
    plain, shuffled = (
        policy.predict(each.reshape(200, -1), deterministic=True)[0]
        for each in (rows, rows[:, order])
    )
    assert np.array_equal(np.append(order, size)[shuffled], plain)
    assert len(set(plain)) > 1
    assert policy.predict(rows[0].ravel(), deterministic=True)[0] == plain[0]


@pytest.mark.parametrize("stop", [False, True])
def test_numpy_plays_as_torch_does(stop):
    policy, seen = random_policy(RowPolicy, stop), observations(7).reshape(200, -1)
    policy.network.stop[-1].bias.data -= policy.network(torch.tensor(seen))[1].mean().item() / 3
    weights = {name: value.numpy() for name, value in policy.network.state_dict().items()}
    actions = network_actions(weights, seen, stop)
    assert np.array_equal(actions, policy.predict(seen, deterministic=True)[0])
    assert set(actions) == set(range(7 + stop))


def test_the_policy_refuses_an_observation_without_rows():
    with pytest.raises(InputError, match="observation_version=2"):
        sb3.PPO(RowPolicy, gym.make("CPETLB-JumpAroundIdentify-v0"))
    with pytest.raises(InputError, match="rows of 20 values"):
        random_policy(RowPolicy, False).predict(np.zeros(67))


@pytest.mark.parametrize("name", RULES)
def test_each_rule_beats_round_robin_at_a_size_that_it_was_not_made_for(name):
    options = {"budget": 900, "pulls_per_action": 36, "hide_gamma": True, "observation_version": 2}
    envs = IdentifyVectorEnv(families.Nudges(11, 2), 500, stop=True, pull_cost=2e-4, **options)
    ours = play(envs, lambda seen: RULES[name](seen, True))
    uniform = play(envs, take_turns(envs.task))
    assert ours.returns.mean() > uniform.returns.mean() + 0.04
    assert ours.right.mean() > uniform.right.mean() - 0.04
    assert len(set(ours.pulls)) > 10


@pytest.mark.parametrize("agent", [Greedy, LearnedIV])
def test_an_agent_stops_early_only_where_pulls_have_a_cost(agent):
    easy = instances.compliance(theta=[3, 0, 0])
    for cost, spent in [(0.0, {600}), (1e-3, {100, 150, 200, 250})]:
        trials = evaluate(easy, [agent], 3, budget=600, pull_cost=cost)[0].trials
        assert {trial.samples for trial in trials} <= spent
        assert all(trial.correct for trial in trials)
    with pytest.raises(NotApplicableError, match="needs a budget"):
        agent().reset(easy.problem(), np.random.default_rng(0))
    with pytest.raises(InputError, match="pulls_per_action"):
        agent(pulls_per_action=0).reset(easy.problem(budget=9), np.random.default_rng(0))


@pytest.mark.parametrize("agent", ["greedy", "learned-iv"])
@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.parametrize(
    "instance",
    [
        instances.soare(3, 0.8),
        instances.linear_sem(
            gamma=np.diag([1, 1e-6]), theta=[1, 2e6], noise_cov=np.diag([1, 1e-12, 1])
        ),
        instances.compliance(np.eye(2), [1e9, 1e9 + 1], noise_sd=0),
        instances.drifting(theta=[0, 0, 0.5], drift="walk", drift_size=100, day=400),
    ],
    ids=["more arms than axes", "small units", "no noise", "drift"],
)
def test_an_agent_solves_easy_problems_of_every_kind(agent, hidden, instance):
    budget = 400 * len(instance.arms) * 4
    assert evaluate(instance, [agent], 1, budget=budget, hide_gamma=hidden)[0].trials[0].correct


@pytest.mark.parametrize("agent", ["greedy", "learned-iv"])
def test_with_gamma_hidden_every_instrument_is_tried(agent):
    env = "family:compliance(treatments=2, weak=4, crossover=True)"
    trials = evaluate(env, [agent], 4, budget=2400, hide_gamma=True)[0].trials
    assert min(min(trial.pulls) for trial in trials) == 100


@pytest.mark.parametrize("agent", [Greedy, LearnedIV, RoundRobin])
def test_an_agent_declines_a_drift_that_hides_the_targets_differences(agent):
    problem = replace(instances.worst_case().problem(budget=99), drifts=True)
    with pytest.raises(NotApplicableError, match=r"not identified .* Add an instrument$"):
        agent().reset(problem, np.random.default_rng(0))


def test_learned_iv_is_small_and_needs_no_torch():
    assert len((resources.files("agents.policy") / "learned-iv.npz").read_bytes()) < 300_000
    code = (
        "import sys, agents, cpet_gym; agent = agents.make('learned-iv'); "
        "agent.reset(cpet_gym.instances.soare().problem(budget=48), None); "
        "print(agent.propose().sum(), 'torch' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "2 False\n"


@pytest.mark.parametrize("name", ["greedy", "learned-iv"])
def test_a_player_of_single_instruments_declines_fewer_batches_than_it_has_actions(name):
    def run(agent, batches):
        return evaluate("CPETLB-Compliance-v0", [agent], 1, budget=1200, batches=batches)[0]

    with pytest.raises(NotApplicableError, match="needs 12, but batches are limited to 11"):
        run(name, 11)
    assert run(name, 12).trials[0].batches == 12
    assert run(f"{name}(pulls_per_action=200)", 6).trials[0].batches == 6
