"""What a verdict says that it rests on, and the spare arm that can test it."""

import numpy as np
import pandas as pd
import pytest

from evaluation.analysis import analyze
from evaluation.planning import plan

ARMS = ["try_a", "try_b", "try_c", "none"]


def three_plans(arms=4, size=9000, seed=1):
    rng = np.random.default_rng(seed)
    offer, taste = rng.integers(arms, size=size), rng.gumbel(size=(size, 3))
    taken = (taste + 2 * np.eye(4, 3)[offer]).argmax(axis=1)
    outcome = np.array([0, 1, 0.5])[taken] + taste[:, 0] / 2 + rng.normal(size=size)
    columns = {"encouragement": np.array(ARMS)[offer], "treatment": np.array([*"abc"])[taken]}
    return pd.DataFrame(columns).assign(outcome=outcome, period=np.arange(size) % 3)


def test_the_reported_log_gets_its_three_figures(shared):
    found = analyze(shared / "cases/direct_effect.csv")
    expected = {"direct_effect": 0.012413, "moved_share": 0.101836, "unmoved_effect": -0.013821}
    assert found.sensitivity == pytest.approx(expected, abs=5e-7)
    top = " ".join(repr(found).split("\n\n")[2].split())
    assert top == " ".join(found.assumptions)
    for words in "the 10% of users", "1.4 percentage points", "'mail' by itself raised", "no spare":
        assert words in top


@pytest.mark.parametrize("minimize", [False, True])
@pytest.mark.parametrize("arms", [3, 4])
def test_the_direct_effect_is_the_least_that_erases_a_lead(arms, minimize):
    frame = three_plans(arms)
    found = analyze(frame, minimize=minimize)

    def leaders(size):
        shifts = [sign * size * (frame.encouragement == a) for a in ARMS[:arms] for sign in (-1, 1)]
        logs = (frame.assign(outcome=frame.outcome + shift) for shift in shifts)
        return {analyze(log, minimize=minimize).leader for log in logs}

    size = found.sensitivity["direct_effect"]
    assert leaders(0.999 * size) == {found.leader} != leaders(1.001 * size)
    assert found.sensitivity["moved_share"] is found.sensitivity["unmoved_effect"] is None
    assert "alike across users" in found.assumptions[0]
    assert ("There is no spare" in found.assumptions[2]) == (arms == 3)


def test_the_moved_share_is_that_of_the_users_who_follow_the_mail():
    """Always-takers, compliers and never-takers, whose effects cancel out over everyone."""
    kinds = np.repeat([0, 1, 2], [1000, 2000, 5000])
    mail = np.arange(8000) % 2
    pro = (kinds == 0) | ((kinds == 1) & (mail == 1))
    effects = np.where(kinds == 1, 3.0, -1.0)
    found = analyze(encouragement=mail, treatment=pro * 1, outcome=effects * pro)
    assert effects.mean() == 0
    assert found.sensitivity["moved_share"] == pytest.approx(0.25)
    assert found.sensitivity["unmoved_effect"] == pytest.approx(-1)


def test_nothing_is_assumed_of_uptake_that_is_perfect_or_unknown(experiment):
    frame = experiment()
    perfect = analyze(frame.assign(treatment=frame.encouragement))
    assert perfect.sensitivity["moved_share"] == pytest.approx(1)
    assert perfect.sensitivity["unmoved_effect"] is None
    offers = analyze(frame, treatment="", next=100)
    assert (set(offers.sensitivity.values()), offers.spare_arm) == ({None}, None)
    assert len(offers.assumptions) == 2


def test_a_spare_arm_contradicts_an_encouragement_that_acts_by_itself():
    frame = three_plans()
    assert "finds no fault" in analyze(frame).assumptions[2]
    frame["outcome"] -= 0.3 * (frame.encouragement != "none")
    assert "contradicts them" in analyze(frame).assumptions[2]


def test_the_next_batch_advises_a_spare_arm_and_keeps_it_supplied():
    without = analyze(three_plans(3), next=1000)
    assert without.spare_arm["encouragement"] is None
    assert "gets no encouragement" in " ".join(repr(without).split())
    assert (without.spare_arm["share"], without.spare_arm["extra_users"]) == pytest.approx(
        (1 / 8, 1 / 7)
    )
    kept = analyze(three_plans(), next=1000)
    assert (kept.next["none"], kept.spare_arm["encouragement"]) == (125, "none")
    assert 0 < kept.spare_arm["extra_users"] < 0.16
    assert analyze(three_plans(), next=1000, min_share=0.01).next["none"] == 10


def test_the_spare_arm_is_the_one_named_most_like_a_control():
    log = three_plans()
    first = sorted(set(log["encouragement"]) - {"none"})[0]
    with_fee = analyze(log, merge=f"encouragement={first}=no_fee", next=1000)
    assert with_fee.spare_arm["encouragement"] == "none"
    unnamed = analyze(log, merge="encouragement=none=arm 4", next=1000)
    assert unnamed.spare_arm["advice"].startswith("There is a spare arm, but")


def test_a_plan_states_what_its_spare_arm_costs():
    """An arm half way between the others tells nothing, so a sixth of the users are lost."""
    guess = {"rate": 0.2, "effect": 0.05, "trials": 10}
    found = plan(uptake={"push pro": 0.8, "push free": 0.2, "none": 0.5}, **guess)
    assert found.first_split["none"] == pytest.approx(1 / 6)
    assert found.spare_arm["extra_users"] == pytest.approx(1 / 5, abs=0.005)
    assert "Add a spare arm" in repr(plan(uptake={"push pro": 0.8, "push free": 0.2}, **guess))
