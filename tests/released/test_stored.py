"""What users stored with a release still opens."""

import json
import shutil
import warnings

import gymnasium as gym
import numpy as np
import pytest

from agents import PolicyAgent
from cpet_gym import InputError
from evaluation import benchmark, load, write_report
from tests.released import own_agents as own

AGENTS = ["track-iv", "certified-iv", "cpeg", "round-robin"]


@pytest.fixture
def folder(release, tmp_path):
    return shutil.copytree(release / "results", tmp_path / "results")


@pytest.fixture
def expected(release):
    return json.loads((release / "expected.json").read_text("utf-8"))


def test_a_released_folder_opens_whole(folder, expected):
    results = load(folder)
    lines = (folder / "trials.jsonl").read_text().splitlines()
    assert len(results.records()) == len(lines)
    for case, agent, trials in expected["trials"]:
        found = [[t.recommendation, t.samples] for t in results[case, agent].trials]
        assert json.dumps(found) == json.dumps(trials)
    assert "needs Γ" in results["hidden", "cpeg"].not_applicable
    assert "certified-iv" in write_report(folder)[0].read_text("utf-8")


@pytest.mark.filterwarnings("ignore:.*other versions", "ignore:.*runs beside them")
def test_a_released_folder_resumes_with_its_command_and_loses_no_trial(release, folder):
    before = load(folder)
    results = benchmark(release / "suite.toml", AGENTS, trials=3, out=folder)
    running = [r for r in results if r.not_applicable is None and not r.retired]
    assert {len(result.trials) for result in running} == {3}
    after = load(folder)
    for old in before:
        # An agent that has been revised since keeps its old trials under the old revision's label.
        retired = [r for r in after if r.retired and r.agent.startswith(f"{old.agent} (revision")]
        kept = next((r for r in retired if r.case == old.case), after[old.case, old.agent])
        assert kept.trials[: len(old.trials)] == old.trials


@pytest.fixture
def own_folder(release, tmp_path):
    return shutil.copytree(release / "own_results", tmp_path / "own")


@pytest.mark.filterwarnings("ignore:.*other versions")
def test_a_released_folder_of_a_users_agents_resumes_and_says_what_it_never_stored(own_folder):
    with pytest.warns(UserWarning, match="an earlier cpet-gym stored them without"):
        own.run(own_folder, trials=2)
    with warnings.catch_warnings(action="error", category=UserWarning):
        results = own.run(own_folder, trials=3)
    assert [len(result.trials) for result in results] == [3, 3, 3]


@pytest.mark.filterwarnings("ignore:.*other versions", "ignore:the stored trials")
@pytest.mark.parametrize("changed", ["factor", "size", "action", "best"])
def test_a_released_folder_of_a_users_agents_refuses_a_changed_one(own_folder, changed):
    with pytest.raises(InputError, match="has changed"):
        own.run(own_folder, trials=2, **{changed: 2})


def scripted_observations(env):
    """Every fourth observation of one seeded episode, whose actions are fixed."""
    seen, over, size = [env.reset(seed=0)[0]], False, env.action_space.n
    while not over:
        step = len(seen) - 1
        observation, _, over, *_ = env.step((step * step if step % 2 else step // 2) % size)
        seen.append(observation)
    return np.array(seen[:-1:4])


def test_a_released_policy_gives_each_action_the_chance_that_it_did(release, expected):
    """Its pulls cannot be pinned: the processor's rounding decides between equal chances."""
    import torch

    recorded = np.array(json.loads((release / "chances.json").read_text("utf-8")))
    agent, env = PolicyAgent.load(release / "policy.zip"), gym.make(expected["task"])
    assert agent.task == env.unwrapped.task
    observations = scripted_observations(env)
    chances = agent.policy.get_distribution(torch.tensor(observations)).distribution.probs
    np.testing.assert_allclose(chances.detach(), recorded, atol=1e-4)
    assert np.abs(np.diff(recorded, axis=0)).max() > 1e-2

    agent.reset(env.unwrapped.instance.problem(), np.random.default_rng(0))
    played = [own[agent.act(seen)] for own, seen in zip(recorded, observations, strict=True)]
    np.testing.assert_allclose(played, recorded.max(axis=1), atol=1e-4)
