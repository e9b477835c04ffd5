import numpy as np
import pytest

from agents.adaptive.certified.certificate import Standings
from cpet_gym import Problem

VALUES = np.array([0.0, 5.0, 2.0, 2.5, 9.0])


def settle(goal, width, tolerance=0.0):
    standings = Standings(Problem(np.eye(5), np.eye(5), goal=goal))
    values = (standings.targets @ VALUES + standings.constants)[standings.active]
    leads = np.subtract.outer(values, values) - width * (1 - np.eye(len(values)))
    return standings.settle(leads, tolerance), standings


@pytest.mark.parametrize(
    ("goal", "width", "accepted", "active"),
    [
        ("best", 4.5, [], [1, 4]),
        ("best", 4.0, [], [1, 4]),
        ("top(2)", 2.7, [4], [1, 3]),
        ("top(3)", 1.0, [1, 4], [2, 3]),
        ("beats(2)", 1.0, [1, 4], [2, 3]),
        ("above(4.5)", 1.0, [4], [1, 5]),
    ],
)
def test_only_what_the_leads_prove_is_settled(goal, width, accepted, active):
    answer, standings = settle(goal, width)
    assert (answer, standings.accepted, standings.active.tolist()) == (None, accepted, active)
    assert [each.tolist() for each in standings.pairs()] in (
        [active[:1], active[1:]],
        [active[1:], active[:1]],
    )
    values = (standings.targets @ VALUES + standings.constants)[standings.active]
    assert standings.settle(np.subtract.outer(values, values), 0) == standings.goal.answer(VALUES)


@pytest.mark.parametrize(
    ("goal", "gap", "answer"),
    [
        ("best", 4, 4),
        ("top(2)", 2.5, (1, 4)),
        ("beats(2)", 0.5, (1, 3, 4)),
        ("above(10)", 1, ()),
        ("above(-1)", 1, (0, 1, 2, 3, 4)),
    ],
)
def test_it_ends_once_the_weakest_claim_holds_within_the_tolerance(goal, gap, answer):
    assert settle(goal, gap - 0.01)[0] == answer
    assert settle(goal, gap + 0.1, 0.11)[0] == answer
    assert settle(goal, gap + 0.1, 0.09)[0] is None


def test_leads_that_contradict_each_other_leave_an_answer_possible():
    standings = Standings(Problem(np.eye(3), np.eye(3)))
    assert standings.settle(np.array([[0, 1, -1.0], [-2, 0, 1], [1, -2, 0]]), 0) == 0
