import json
import math

import cvxpy as cp
import numpy as np
import pytest

from agents import check_agent
from cpet_gym import InputError, ProtocolError, instances
from cpet_gym.support.errors import NotApplicableError
from evaluation import evaluate, floor, load, write_report

VALUES = [3.0, 2.0, 2.0, 0.5]
LEVEL = instances.linear_sem(theta=VALUES)
KL = 0.8 * math.log(9)


class Says:
    goals = ("best", "top", "beats", "above")

    def __init__(self, answer=None):
        self.answer = answer

    def reset(self, problem, rng):
        self.problem, self.done = problem, False

    def propose(self):
        return np.eye(self.problem.n_instruments, dtype=int)[0]

    def update(self, batch):
        self.done = True

    def recommend(self):
        guess = self.problem.goal.answer(np.zeros(self.problem.n_targets))
        return guess if self.answer is None else self.answer


@pytest.mark.parametrize(
    ("goal", "answer", "shortfall"),
    [
        ("top(2)", (0, 1), 0),
        ("top(2)", [2, 0], 0),
        ("top(2)", np.array([1, 2]), 1),
        ("top(2)", {0, 3}, 1.5),
        ("top(1)", (0,), 0),
        ("beats(1)", (0,), 0),
        ("beats(1)", (0, 2), 0),
        ("beats(1)", (), 1),
        ("beats(1)", (0, 3), 1.5),
        ("beats(0)", (), 0),
        ("above(2)", (0,), 0),
        ("above(2)", (0, 1, 2), 0),
        ("above(1)", (0, 1), 1),
        ("above(1)", (0, 1, 2, 3), 0.5),
    ],
)
def test_an_answer_is_right_if_no_target_is_on_the_wrong_side(goal, answer, shortfall):
    (trial,) = evaluate(LEVEL, Says(answer), 1, goal=goal)[0].trials
    assert (trial.shortfall, trial.correct) == (shortfall, shortfall == 0)
    assert trial.recommendation == tuple(sorted(answer))


def test_a_difference_that_is_only_rounding_is_a_tie():
    instance = instances.linear_sem(theta=[0.1, 0.2], targets=[[1, 1], [0, 1]])
    assert instance.values[0] != 0.3
    assert evaluate(instance, Says(()), 1, goal="above(0.3)")[0].trials[0].correct
    assert floor(instance, goal="above(0.3)") == math.inf


@pytest.mark.parametrize(
    ("goal", "answer", "message"),
    [
        ("top(2)", 0, "a tuple of distinct indices"),
        ("top(2)", (0, 0), "a tuple of distinct indices"),
        ("top(2)", (0, 1, 2), "exactly 2"),
        ("above(1)", (4,), "from 0 to 3"),
        ("above(1)", [True, False], "a tuple of distinct indices"),
        ("above(1)", "", "a tuple of distinct indices"),
        ("beats(1)", (0, 1), "other than 1"),
        ("best", (0,), "a target's index"),
    ],
)
def test_something_that_is_no_answer_is_refused(goal, answer, message):
    with pytest.raises(ProtocolError, match=message):
        evaluate(LEVEL, Says(answer), 1, goal=goal)


def test_an_agent_that_does_not_declare_a_goal_does_not_apply(root):
    with pytest.raises(NotApplicableError, match=r"does not answer the goal top\(2\)"):
        evaluate(LEVEL, f"{root}/examples/my_agent.py:MyAgent", 1, goal="top(2)")
    agent = Says()
    agent.goals = "top"
    assert evaluate(LEVEL, agent, 1)[0].trials[0].correct
    with pytest.raises(ProtocolError, match="goals must be a tuple"):
        evaluate(LEVEL, agent, 1, goal="top(2)")


def test_floors_match_their_closed_forms():
    # Each of the independent means needs 1/gap² of the samples.
    assert floor(LEVEL, goal="above(1)") == pytest.approx(2 * KL * (1 / 4 + 1 + 1 + 4), rel=1e-3)
    # With n rivals at one gap, the control gets √n times a rival's share: ρ = (1 + √n)²/gap².
    star = instances.linear_sem(theta=[0, 0.5, -0.5, 0.5, 0.5])
    assert floor(star, goal="beats(0)") == pytest.approx(2 * KL * 9 / 0.25, rel=1e-3)
    paper = instances.jump_around()
    assert floor(paper, goal="top(1)") == pytest.approx(floor(paper), rel=1e-3)
    assert floor(LEVEL, goal="top(2)") == floor(LEVEL, goal="beats(1)") == math.inf
    with pytest.raises(InputError, match="needs more than 4 targets"):
        floor(LEVEL, goal="beats(4)")


def test_the_floor_of_the_top_two_matches_cvxpy():
    instance = instances.jump_around()
    arms = instance.arms / np.sqrt(instance.variances("epsilon"))[:, None]
    weights, unit = cp.Variable(6, nonneg=True), np.eye(6)
    information = arms.T @ cp.diag(weights) @ arms
    needs = [
        cp.matrix_frac((unit[i] - unit[j]) / (instance.theta[i] - instance.theta[j]), information)
        for i in (0, 4)
        for j in (1, 2, 3, 5)
    ]
    rho = cp.Problem(cp.Minimize(cp.maximum(*needs)), [cp.sum(weights) == 1]).solve()
    assert floor(instance, 0.1, True, "top(2)") == pytest.approx(2 * KL * rho, rel=2e-3)


def test_a_goals_trials_are_stored_reported_and_kept_apart_from_another_goals(tmp_path):
    players = {"some": Says((0, 1)), "none": Says(())}
    results = evaluate(LEVEL, players, 2, goal="above( 1 )", out=tmp_path)
    assert load(tmp_path) == results
    assert [r["recommendation"] for r in load(tmp_path).records()] == [(0, 1)] * 2 + [()] * 2
    assert "goal above(1.0)" in write_report(tmp_path, tmp_path / "a.md")[0].read_text("utf-8")
    with pytest.raises(InputError, match=r"goal is above\(1.0\) there, and top\(2\) here"):
        evaluate(LEVEL, players, 2, goal="top(2)", out=tmp_path)


def test_the_command_takes_a_goal(cpet):
    command = ["run", "CPETLB-Compliance-v0", "--agent", f"{__file__}:Says", "--trials", 1]
    (row,) = json.loads(cpet(*command, "--goal", "top(2)", "--json")[1])["results"]
    assert (row["goal"], row["identification_rate"]) == ("top(2)", 1)
    assert row["floor"] == floor(instances.compliance(), goal="top(2)")
    status, _, err = cpet(*command, "--goal", "top 2")
    assert (status, "goal must be best, top(m)" in err) == (2, True)


def test_check_agent_tries_each_declared_goal():
    check_agent(Says)
    with pytest.raises(ProtocolError, match=r"tuple of distinct indices .* top\(2\)"):
        check_agent(Says(0))
