import numpy as np
import pytest

import agents
from cpet_gym import NotApplicableError, instances
from evaluation import evaluate


def test_rage_matches_its_authors_figure_on_soare():
    # Fiez et al.'s public code at δ = 0.05, mean of 20 runs.
    found = evaluate("CPETLB-Soare-v0", ["rage"], 20, delta=0.05).summary()[0]
    assert found["mean_samples"] == pytest.approx(788_000, rel=0.15)
    assert found["error_rate"] == 0


@pytest.mark.parametrize("name", ["lingape", "top-two"])
def test_pairwise_rules_find_the_informative_arm_on_soare(name):
    result = evaluate("CPETLB-Soare-v0", [name], 10)[0]
    pulls = np.sum([trial.pulls for trial in result.trials], axis=0)
    assert pulls[1] > 0.9 * pulls.sum()


@pytest.mark.parametrize("name", ["lingape", "top-two"])
def test_pairwise_rules_are_not_fooled_by_confounding(name):
    found = evaluate("CPETLB-Compliance-v0", [name], 40, hide_gamma=True).summary()[0]
    assert found["identification_rate"] >= 0.9
    assert found["mean_samples"] < 4 * found["floor"]


@pytest.mark.parametrize("hide_gamma", [False, True])
@pytest.mark.parametrize("budget", [1, 5, 17, 1000])
def test_halving_spends_exactly_its_budget(budget, hide_gamma):
    result = evaluate("CPETLB-JumpAround-v0", ["sequential-halving"], 5, 0.1, 0, budget, hide_gamma)
    assert {(trial.samples, trial.stopped) for trial in result[0].trials} == {(budget, True)}


def test_halving_drops_half_of_the_targets_in_each_equal_round():
    instance, rng = instances.transductive(d=8), np.random.default_rng(0)
    agent = agents.make("sequential-halving")
    agent.reset(instance.problem(budget=3 * 10**6), rng)
    rounds = []
    while not agent.done:
        agent.update(batch := instance.noise.pull(rng, agent.propose()))
        rounds.append((batch.total, len(agent.active)))
    assert rounds == [(10**6, 4), (10**6, 2), (10**6, 1)]
    assert agent.recommend() == instance.best


def test_halving_refuses_to_run_without_a_budget():
    with pytest.raises(NotApplicableError, match="budget"):
        agents.make("sequential-halving").reset(
            instances.soare().problem(), np.random.default_rng()
        )


@pytest.mark.parametrize("budget", [20, 60, 95])
def test_halving_identifies_theta_first_when_a_round_is_smaller_than_its_design(budget):
    (result,) = evaluate(instances.transductive(), ["sequential-halving"], 3, budget=budget)
    assert all(min(trial.pulls) > 0 for trial in result.trials)


@pytest.mark.parametrize("name", ["track-iv", "certified-iv", "top-two", "sequential-halving"])
def test_without_an_estimate_the_answer_is_a_guess_and_not_the_first_target(name):
    (result,) = evaluate(instances.jump_around(), [name], 60, budget=5, hide_gamma=True)
    assert {trial.recommendation for trial in result.trials} == set(range(6))
