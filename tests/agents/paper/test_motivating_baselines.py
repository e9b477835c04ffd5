import numpy as np
import pytest
from scipy.stats import multivariate_normal

import agents
from cpet_gym import Batch, CPETEnv, NotApplicableError, instances
from evaluation import evaluate

MEMBERSHIP = instances.membership()


@pytest.mark.parametrize("name", ["ucb-ols", "ucb-iv"])
def test_ucb_matches_the_textbook_rule_and_row_by_row_fits(name):
    env, agent = CPETEnv(MEMBERSHIP), agents.make(name)
    env.reset(seed=0)
    agent.reset(MEMBERSHIP.problem(), np.random.default_rng(0))
    pulls, sums, actions, rows = np.zeros(6), np.zeros(6), [], []
    for t in range(8000):
        expected = t if t < 6 else (sums / pulls + np.sqrt(2 * np.log(t) / pulls)).argmax()
        assert agent.choose() == expected
        # Now and then another instrument arrives than the one that was chosen.
        action = 0 if t % 997 == 996 else int(expected)
        row = env.step(action)[0]
        agent.observe(action, row[:-1], row[-1])
        pulls[action] += 1
        sums[action] += row[-1]
        actions.append(action)
        rows.append(row)
        if t % 2500 == 400:
            data = np.array(rows)
            regressors = data[:, :-1] if name == "ucb-ols" else MEMBERSHIP.arms[actions]
            assert agent.recommend() == np.linalg.lstsq(regressors, data[:, -1])[0].argmax()


def test_on_membership_only_the_estimate_through_gamma_is_ever_right():
    names = ["ucb-ols", "ab-naive", "ab-itt", "ucb-iv"]
    rates = [
        r["identification_rate"] for r in evaluate(MEMBERSHIP, names, 12, budget=3000).summary()
    ]
    assert rates[:3] == [0, 0, 0]
    assert 0 < rates[3] < 1


def test_each_reading_of_an_even_split_fails_in_its_own_way():
    skewed = [[0.5, 0, 0.5], [0, 1, 0], [0, 0, 1]]
    cases = [
        (instances.compliance(), [0, 1]),
        (instances.compliance(skewed, [1, 0.8, -1]), [1, 0]),
        (instances.interpolation(permutation=[1, 2, 3, 0]), [1, 1]),
    ]
    for instance, expected in cases:
        results = evaluate(instance, ["ab-naive", "ab-itt"], trials=3, budget=1_200_000)
        assert [row["identification_rate"] for row in results.summary()] == expected
        trial = results[0].trials[0]
        assert (len(set(trial.pulls)), trial.batches, trial.stopped) == (1, 1, False)


def test_naive_means_never_pick_a_treatment_that_nobody_took():
    agent = agents.make("ab-naive")
    agent.reset(instances.compliance().problem(), np.random.default_rng(0))
    agent.update(Batch.from_samples([0, 1], [[0, 1, 0], [0, 0, 1]], [-5, -3], 3))
    assert agent.recommend() == 2


def test_they_say_what_they_need():
    with pytest.raises(NotApplicableError, match="needs a budget"):
        evaluate(MEMBERSHIP, ["ab-itt"])
    with pytest.raises(NotApplicableError, match=r"ucb-iv needs Γ.*cpeug"):
        evaluate(MEMBERSHIP, ["ucb-iv"], budget=10, hide_gamma=True)


def test_a_curve_in_the_middle_of_a_round_matches_normal_theory():
    """The oracle's first round is longer than these checkpoints, and its estimate is normal."""
    points, instance = [2000, 100_000], MEMBERSHIP
    result = evaluate(instance, ["oracle"], 300, budget=points[-1], checkpoints=points)[0]
    shares = np.array(result.trials[0].pulls) / points[-1]
    contrasts = (np.eye(6)[0] - np.eye(6)[1:]) @ np.linalg.inv(instance.gamma)
    covariance = contrasts * (instance.variances("nu") / shares) @ contrasts.T
    assert {trial.batches for trial in result.trials} == {1}
    for point in result.curve():
        law = multivariate_normal(cov=covariance / point["samples"], seed=0)
        chance = (law.rvs(20_000) < instance.gaps[1:]).all(axis=1).mean()
        assert point["identification_rate"] == pytest.approx(chance, abs=0.07)
