import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agents.adaptive.certified.comparisons import Comparisons, Outlook, Standings
from cpet_gym import Batch, Goal

VALUES = np.array([0.0, 5.0, 2.0, 2.5, 9.0])
EYE = np.eye(3)


def settle(standings, width, tolerance=0.0, estimates=VALUES):
    """One look, at which each claim's lead is `width` below its true margin. Gives any answer."""
    goal, chosen = standings.goal, standings.chosen(estimates[None])
    directions, bars = goal.claims_of(*goal.pairs_of(chosen), np.eye(5)[None])
    standings.settle(chosen, directions @ VALUES - bars - width, tolerance)
    return None if standings.is_active.any() else goal.answers(standings.is_accepted)[0]


def at_first(goal, tolerance=0.0, size=5):
    return Standings.at_first(Goal.parse(goal), tolerance, (1, size))


@pytest.mark.parametrize(
    ("goal", "width", "accepted", "active", "pairs"),
    [
        ("best", 4.5, [], [1, 4], [(1, 1), (4, 4)]),
        ("best", 4.0, [], [1, 4], [(1, 1), (4, 4)]),
        ("top(2)", 2.7, [4], [1, 3], [(1, 3), (3, 1)]),
        ("top(3)", 1.0, [1, 4], [2, 3], [(2, 3), (3, 2)]),
        ("beats(2)", 1.0, [1, 4], [3], [(3, 2), (2, 3)]),
        ("above(4.5)", 1.0, [4], [1], [(1, 5), (5, 1)]),
    ],
)
def test_only_what_the_leads_prove_is_settled(goal, width, accepted, active, pairs):
    standings = at_first(goal)
    assert settle(standings, width) is None
    assert np.flatnonzero(standings.is_accepted).tolist() == accepted
    assert np.flatnonzero(standings.is_active).tolist() == active
    assert list(map(tuple, np.vstack(standings.pairs()).T.tolist())) == pairs
    assert standings.n_pairs() == len(pairs)
    assert settle(standings, 0.0) == standings.goal.answer(VALUES)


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
    assert settle(at_first(goal), gap - 0.01) == answer
    assert settle(at_first(goal), gap + 0.1, 0.11) == answer
    assert settle(at_first(goal), gap + 0.1, 0.09) is None


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.sampled_from(["best", "top(2)", "top(4)", "beats(3)", "above(2.2)"]), st.integers(0, 999))
def test_valid_leads_never_settle_a_target_wrongly_however_bad_the_estimates(goal, seed):
    rng, standings = np.random.default_rng(seed), at_first(goal)
    right = standings.goal.chosen(VALUES)
    for _ in range(8):
        settle(standings, rng.uniform(0, 4), estimates=VALUES + 4 * rng.normal(size=5))
        is_settled = ~standings.is_active[0]
        assert (standings.is_accepted[0] == right)[is_settled].all()


def aimed(comparisons, planned, miss=0.0, span=0.0):
    """The weights for three treatments that everyone takes as told, after 100 pulls of each."""
    ones, past = np.ones((1, 1, 3)), np.full((1, 1, 3), 100)
    arms, root = EYE[None, None], EYE[None, None] / 10
    outlook = Outlook(
        arms, EYE[None], ones[..., 0], ones, past, root, np.array([[miss]]), np.array([True])
    )
    comparisons.aim(Goal(), outlook, np.array([[planned]]), np.array([[span]]), np.array([[2.0]]))
    return 2 * comparisons.weights[0, 0, 0]


def comparing():
    return Comparisons(at_first("best", 0.1, 3), Batch.empty(3, 3, (1, 1)), 3)


def test_fresh_weights_are_the_best_estimates_and_later_ones_correct_the_miss():
    comparisons = comparing()
    # With a hundredth of the past, the counts are 30 and 60.
    best = np.array([1 / 30, -1 / 60, 0])
    fresh = best * (29 / 30 + 59 / 60) / (29 / 30**2 + 59 / 60**2)
    assert aimed(comparisons, [29, 59, 9]) == pytest.approx(fresh)
    comparisons.sums.totals[0, 0, 0] = np.array([50, -50, 7, 0]) / 2
    corrected = fresh - EYE[2] * 7 / (10 + 0.2 * 0.6 * 100)
    assert aimed(comparisons, [29, 59, 9], miss=0.2) == pytest.approx(corrected)


def test_where_the_span_is_the_price_no_weight_is_much_above_one():
    assert aimed(comparing(), [9, 999, 9], span=1.0) == pytest.approx([1.25, -0.0125, 0])


def test_a_sum_that_changes_its_rival_aims_at_a_weighted_mean_of_them():
    standings = at_first("best", size=3)
    comparisons = Comparisons(standings, Batch.empty(3, 3, (1, 1)), 3)
    for values, pulls in (([0, 2, 1], 99), ([0, 1, 2], 299)):
        comparisons.ahead = standings.best_rivals(np.array([values]), comparisons.behind)
        aimed(comparisons, [pulls] * 3)
    wanted = [[-1, 0.25, 0.75], [0, -1, 1], [0, 1, -1]]
    assert comparisons.mean_aims[0] == pytest.approx(np.array(wanted))
