import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cpet_gym import Goal, InputError, Problem

GOALS = ["best", "top(1)", "top(3)", "beats(2)", "above(0.5)"]
VALUES = st.permutations([-2.0, -1, 0, 1, 2]).map(np.array)


def test_each_goal_names_what_it_says():
    answers = [Goal.parse(goal).answer(np.array([0.9, 0.1, 0.4, 1.0, 0.5])) for goal in GOALS]
    assert answers == [3, (3,), (0, 3, 4), (0, 3, 4), (0, 3)]
    assert [str(Goal.parse(goal)) for goal in GOALS] == GOALS


@given(st.sampled_from(GOALS), VALUES, VALUES)
def test_an_answers_claims_hold_exactly_when_it_is_right(text, believed, true):
    goal = Goal.parse(text)
    directions, levels = goal.claims(goal.answer(believed), np.eye(5))
    assert (directions @ true >= levels).all() == (goal.answer(believed) == goal.answer(true))


@pytest.mark.parametrize(
    ("goal", "cause"),
    [
        ("tops(2)", "Did you mean 'top'"),
        ("top", "m in top"),
        ("top(0)", "m in top"),
        ("top(3)", "more than 3 targets"),
        ("beats(1.5)", "whole number"),
        ("above(exit())", "goal must be"),
        ("best(2)", "takes no argument"),
        (2, "goal must be"),
    ],
)
def test_a_goal_with_no_meaning_is_refused(goal, cause):
    with pytest.raises(InputError, match=cause):
        Problem(np.eye(3), np.eye(3), goal=goal)
