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


def has_whole_fingerprints(release):
    return release.name not in ("0.1.0", "0.2.0")


@pytest.mark.filterwarnings("ignore:.*other versions")
def test_a_released_folder_of_a_users_agents_resumes_and_loses_no_trial(release, own_folder):
    before = load(own_folder)
    kept = "{}" if has_whole_fingerprints(release) else "{} (earlier release)"
    with warnings.catch_warnings(record=True, action="always") as caught:
        own.run(own_folder, trials=2)
    assert any("are kept as" in str(each.message) for each in caught) == (kept != "{}")
    with warnings.catch_warnings(action="error", category=UserWarning):
        results = own.run(own_folder, trials=3)
    assert [len(result.trials) for result in results] == [3, 3, 3]
    after = load(own_folder)
    assert [after[kept.format(old.agent)].trials[:1] for old in before] == [
        old.trials for old in before
    ]
    assert not any(result.missing for result in after)


@pytest.mark.filterwarnings("ignore:.*other versions", "ignore:.*are kept as")
@pytest.mark.parametrize("changed", ["factor", "size", "action", "best"])
def test_a_changed_agent_or_wrapper_never_joins_its_released_trials(release, own_folder, changed):
    if has_whole_fingerprints(release):
        with pytest.raises(InputError, match="has changed"):
            own.run(own_folder, trials=2, **{changed: 2})
        return
    own.run(own_folder, trials=2, **{changed: 2})
    found = [(result.retired, result.trials) for result in load(own_folder)]
    assert [len(trials) for retired, trials in found if retired] == [1, 1, 1]
    fresh = own.run(None, trials=2, **{changed: 2})
    assert [trials for retired, trials in found if not retired] == [r.trials for r in fresh]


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
