"""The split that `--next` advises, against closed forms and cvxpy."""

import math

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

from evaluation import plan
from evaluation.analysis import analyze

OFFERS = ["none", "mail", "call"]
UPTAKE = np.array([0.1, 0.5, 0.8])
BURN_IN = math.ceil(math.log(2 * 2 / 0.1) / 0.01)
"""log(2d/δ) / rarest, for two treatments at the default settings."""


def exact(users, uptake, effect):
    """A log of groups, each with exactly its expected size and mean, and a variance of 1."""
    rows = []
    for offer, size, share in zip(OFFERS, users, uptake, strict=False):
        takers = round(size * share)
        rows += [(offer, "free", size - takers, 0.0), (offer, "pro", takers, effect)]
    frame = pd.DataFrame(rows, columns=["encouragement", "treatment", "count", "outcome"])
    return frame[frame["count"] > 0].assign(sd=1.0)


def advise(log, users, costs=None, **options):
    """The analysis, and its next batch in the order of `OFFERS`."""
    costs = costs and dict(zip(OFFERS, costs, strict=False))
    found = analyze(log, count="count", sd="sd", next=users, costs=costs, **options)
    return found, np.array([found.next[offer] for offer in OFFERS if offer in found.next])


def in_debt(owed):
    return exact([1000, BURN_IN - owed], [0.2, 0.8], effect=1)


def test_a_small_debt_leaves_a_large_batch_to_the_design():
    found, batch = advise(in_debt(30), 2000)
    assert (found.verdict, batch) == ("continue", pytest.approx([1000, 1000], abs=5))


@pytest.mark.parametrize(
    ("users", "expected"), [(50, [5, 45]), (130, [30, 100]), (300, [200, 100])]
)
def test_a_debt_gets_the_users_that_it_needs_and_no_more(users, expected):
    """The design gives `mail` a sixth. `none` keeps a least share of a tenth."""
    assert advise(in_debt(100), users, [1, 25], min_share=0.1)[1].tolist() == expected


def test_the_users_needed_pay_the_debt_when_they_are_split_as_advised():
    needed = advise(in_debt(90), 0)[0].users_needed
    assert (needed, advise(in_debt(90), needed)[1].tolist()) == (100, [10, 90])


def test_a_debt_of_rare_takers_is_paid_with_enough_to_spare():
    log = exact([3000, 3000], [0, 0.05], effect=10)
    missing = math.ceil(math.log(1 / 0.1) / 0.01 - 150)
    mailed = advise(log, 5000, [1, 100], accept="grouped-rows")[1][1]
    assert 0.95 < binom.sf(missing - 1, mailed, 0.05) < 0.995


def test_a_segments_debt_is_paid_from_its_own_users():
    large = exact([9000, 9000], [0.2, 0.8], effect=1).assign(kind="web")
    small = exact([1970, 30], [0.2, 0.8], effect=1).assign(kind="app")
    log = pd.concat([large, small])
    found, _ = advise(log, 20_000, segment="kind")
    assert found.verdict == "continue"
    assert found.segments["app"]["next"]["mail"] == pytest.approx(1000, rel=0.05)
    # A tenth of the users are the app's, and they need a tenth of the burn-in of 2 × 2 effects.
    owed = round(math.log(2 * 4 / 0.1) / 0.01 / 10) - 30
    then, _ = advise(log, found.users_needed, segment="kind")
    assert then.segments["app"]["next"]["mail"] == owed


def test_after_the_verdict_a_segment_gets_the_burn_in_of_its_own_verdict():
    large = exact([1000, 1000], [0.2, 0.8], effect=1).assign(kind="web")
    small = exact([1700, 300], [0.2, 0.8], effect=1).assign(kind="app")
    found, _ = advise(pd.concat([large, small]), 1000, [1, 100], segment="kind")
    assert (found.verdict, found.segments["app"]["verdict"]) == ("winner", "continue")
    owed = math.ceil(math.log(2 * 2 / 0.05) / 0.01) - 300  # Two segments share δ.
    assert owed <= found.segments["app"]["next"]["mail"] < 1.2 * owed


def rollout_cost(shares, costs):
    """In proportion to the money that separates `call` from both other offers."""
    variances = 1 / shares[2] + 1 / shares[:2]
    return (variances / (UPTAKE[2] - UPTAKE[:2]) ** 2).max() * (shares @ costs)


def least_rollout_cost(costs):
    users = cp.Variable(3)
    variances = cp.inv_pos(users[2]) + cp.inv_pos(users[:2])
    separated = variances <= (UPTAKE[2] - UPTAKE[:2]) ** 2
    return cp.Problem(cp.Minimize(costs @ users), [separated]).solve()


def verdict_cost(shares, costs):
    """The same for the treatments: 2SLS has a variance of one over that of the uptake."""
    return (shares @ costs) / (shares @ (UPTAKE - shares @ UPTAKE) ** 2)


def least_verdict_cost(costs):
    """By Elfving's theorem."""
    weights = cp.Variable(3)
    unbiased = [cp.sum(weights) == 0, UPTAKE @ weights == 1]
    return cp.Problem(cp.Minimize(np.sqrt(costs) @ cp.abs(weights)), unbiased).solve() ** 2


@pytest.mark.parametrize("costs", [[1, 2, 100], [1, 1, 10_000], [5, 1, 20]])
def test_with_costs_neither_open_decision_costs_over_twice_its_least(costs):
    # These leads are over two standard errors, so the design takes them as they are.
    log = exact([40_000] * 3, UPTAKE, effect=0.05)
    found, batch = advise(log, 10**6, costs, delta=1e-9, min_share=0)
    assert (found.verdict, found.rollout["decided"]) == ("continue", False)
    assert rollout_cost(batch / 10**6, costs) < 2.05 * least_rollout_cost(np.array(costs))
    assert verdict_cost(batch / 10**6, costs) < 2.05 * least_verdict_cost(np.array(costs))


@pytest.mark.parametrize("costs", [[1, 1, 1], [1, 2, 100]])
def test_after_the_verdict_the_batch_settles_the_roll_out_at_the_least_cost(costs):
    found, batch = advise(exact([4000] * 3, UPTAKE, effect=0.16), 10**6, costs, min_share=0)
    assert (found.verdict, found.rollout["decided"]) == ("winner", False)
    least = least_rollout_cost(np.array(costs))
    assert rollout_cost(batch / 10**6, costs) == pytest.approx(least, rel=0.03)


def test_an_offer_that_was_starved_does_not_stay_so():
    found, batch = advise(exact([6000, 6000, 30], UPTAKE, effect=0.2), 10_000, [1, 2, 100])
    assert (found.verdict, found.rollout["encouragement"]) == ("winner", "call")
    assert batch[1] / batch[2] == pytest.approx(math.sqrt(100 / 2), rel=0.1)


def test_the_roll_out_gets_its_burn_in_however_dear_the_offer():
    found, batch = advise(exact([5000, 5000, 100], UPTAKE, effect=3), 2000, [1, 2, 10_000])
    assert (found.verdict, found.rollout["decided"]) == ("winner", False)
    assert batch[2] == math.ceil(math.log(2 * 3 / 0.1) / 0.01) - 100


def test_equal_costs_change_nothing():
    log = exact([1000] * 3, UPTAKE, effect=0.05)
    assert advise(log, 1000, [7, 7, 7])[1].tolist() == advise(log, 1000)[1].tolist()


@pytest.mark.parametrize(("uptake", "effect"), [([0.2, 0.21], 1), ([0.2, 0.8], 0)])
def test_with_nothing_to_steer_by_users_go_with_the_inverse_root_of_the_cost(uptake, effect):
    log = exact([500, 500], uptake, effect).assign(sd=effect)  # Weak, or with a constant outcome.
    assert advise(log, 1100, [1, 100])[1] == pytest.approx([1000, 100], abs=3)


def test_a_horizon_moves_the_cheapest_split_towards_the_quickest():
    log = exact([2000, 2000], [0.2, 0.8], effect=0.07)
    horizons = 10**7, 50_000, 10_000
    far, near, tight = (advise(log, 1100, [0, 1], horizon=users)[1][1] for users in horizons)
    assert (far, tight) == pytest.approx((100, 550), abs=3)
    assert 1.2 * far < near < 0.8 * tight


def test_batches_of_one_user_do_not_all_go_to_one_encouragement():
    users = np.array([1000, 1000])
    for _ in range(10):
        users += advise(exact(users, [0.2, 0.8], effect=0.05), 1)[1]
    assert users == pytest.approx([1005, 1005], abs=1)


def test_a_plan_gives_a_dear_offer_its_part_of_the_money():
    costs = dict(zip(OFFERS, [1, 2, 100], strict=True))
    uptake = dict(zip(OFFERS, UPTAKE, strict=True))
    split = plan(uptake=uptake, sd=1, effect=0.1, costs=costs, trials=10).first_split
    money = {offer: split[offer] * costs[offer] for offer in OFFERS}
    # Half of the money is split in proportion to the costs' roots.
    expected = 10 / (1 + math.sqrt(2) + 10) / 2
    assert money["call"] / sum(money.values()) == pytest.approx(expected, abs=0.01)
