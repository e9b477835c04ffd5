import json

import gymnasium as gym
import pytest

from cpet_gym import CPETEnv, instances
from evaluation import evaluate, leaderboard, load, write_report

ENV = "CPETLB-Compliance-v0"


def scaled():
    return gym.wrappers.TransformReward(gym.make(ENV), lambda reward: 100 * reward)


def labels(env, players, trials=1, **settings):
    results = evaluate(env, players, trials, budget=60, **settings)
    return [(row["guarantee"], " ".join(row["unverified"])) for row in results.summary()]


def test_under_a_wrapper_every_guarantee_is_unverified_wherever_it_is_shown(tmp_path):
    players = ["certified-iv", "track-iv", "round-robin"]
    results = evaluate(scaled(), players, 2, budget=60, out=tmp_path)
    assert load(tmp_path) == results
    assert [result.guarantee for result in results] == ["unverified", "unverified", "none"]
    assert {row["guarantee"] for row in leaderboard(results)} == {"unverified", "none"}
    note = "Unverified for certified-iv, track-iv: TransformReward may change the outcomes"
    assert note in repr(results)
    for path in write_report(tmp_path):
        text = path.read_text("utf-8")
        assert "TransformReward may change the outcomes" in text
        assert "proved" not in text


def test_gymnasiums_own_checks_leave_a_guarantee_as_it_is():
    env = gym.make(ENV, max_episode_steps=10)
    assert labels(env, ["certified-iv", "track-iv"]) == [("proved", ""), ("asymptotic", "")]


@pytest.mark.parametrize("method", ["step", "pull"])
def test_a_subclass_that_draws_its_own_outcomes_is_like_a_wrapper(method):
    def own(self, action):
        return getattr(CPETEnv, method)(self, action)

    env = type("Mine", (CPETEnv,), {method: own})(instances.compliance())
    ((guarantee, why),) = labels(env, "certified-iv")
    assert (guarantee, why.split()[0]) == ("unverified", "Mine")


def test_a_familys_label_is_the_weakest_of_its_trials(tmp_path):
    def family(rng):
        return instances.compliance(noise_sd=50 if 0.3 < rng.random() < 0.5 else 0.5)

    agent = "cpeg(noise_bound=100)"
    assert labels(family, agent) == [("proved", "")]
    assert labels(family, agent, 30, out=tmp_path) == [("empirical", "")]
    assert load(tmp_path)[0].guarantee == "empirical"


def test_resuming_a_folder_of_format_1_corrects_the_labels_of_all_its_agents(tmp_path):
    evaluate(scaled(), ["cpeg", "uniform"], 1, budget=60, out=tmp_path)
    manifest = json.loads((tmp_path / "manifest.json").read_text()) | {"version": 1}
    for entry in manifest["results"]:
        entry["guarantee"] = "proved"
        del entry["unverified"]
    (tmp_path / "manifest.json").write_text(json.dumps(manifest))
    assert [result.guarantee for result in load(tmp_path)] == ["proved"] * 2
    evaluate(scaled(), "cpeg", 1, budget=60, out=tmp_path)
    assert [result.guarantee for result in load(tmp_path)] == ["unverified"] * 2
