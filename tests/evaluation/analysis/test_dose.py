"""Amounts as treatments."""

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS

from cpet_gym.support.errors import InputError, NotIdentifiedError
from evaluation.analysis import analyze


def sessions(size=1500, effect=0.4, seed=0, push=(0, 1, 2)):
    """The keen take more sessions, and would have done better anyway."""
    rng = np.random.default_rng(seed)
    offer, keen, before = rng.integers(len(push), size=size), *rng.normal(size=(2, size))
    taken = rng.poisson(np.exp(0.5 * keen) + np.array(push)[offer])
    frame = pd.DataFrame({"encouragement": offer, "treatment": taken, "before": before})
    frame["site"], frame["home"] = rng.integers(4, size=size), rng.integers(200, size=size)
    frame["w"] = rng.uniform(0.5, 2, size)
    return frame.assign(outcome=effect * taken + 2 * keen + before + frame.site)


@pytest.mark.parametrize("adjusted", [False, True])
def test_an_amount_matches_linearmodels(adjusted):
    frame = sessions()
    options = {"strata": "site", "covariate": "before", "cluster": "home", "weight": "w"}
    found = analyze(frame, dose=True, **options if adjusted else {}).dose
    controls = "+ C(site) + before" if adjusted else ""
    model = IV2SLS.from_formula(
        f"outcome ~ 1 {controls} + [treatment ~ one + two]",
        frame.eval("one = encouragement == 1").eval("two = encouragement == 2").astype(float),
        weights=frame.w if adjusted else None,
    )
    errors = {"cov_type": "clustered", "clusters": frame.home} if adjusted else {}
    fitted = model.fit(debiased=False, **errors)
    expected = fitted.params["treatment"], fitted.std_errors["treatment"]
    assert (found["estimate"], found["std_error"]) == pytest.approx(expected, rel=1e-9)


def test_real_and_reported_amounts_match_linearmodels(shared):
    names = {"encouragement": "selectyrs", "treatment": "choiceyrs", "outcome": "mnce"}
    years = analyze(shared / "trials/voucher.RData", **names, dose=True).dose
    assert (years["estimate"], years["std_error"]) == pytest.approx((-1.884859, 0.586343), abs=5e-7)
    units = analyze(shared / "cases/dose.csv", dose=True).dose
    assert (units["estimate"], units["std_error"]) == pytest.approx((1.912974, 0.099664), abs=5e-7)


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e6, 1e12), (-1, 5)])
def test_the_unit_of_an_amount_only_scales_its_effect(scale, shift):
    frame = sessions(effect=1)
    plain = analyze(frame, dose=True)
    found = analyze(frame.assign(treatment=scale * frame.treatment + shift), dose=True)
    assert sorted(scale * end for end in found.dose["interval"]) == pytest.approx(
        plain.dose["interval"]
    )
    assert (found.verdict, found.dose["more_is_better"]) == ("winner", scale > 0)


def test_an_amount_of_0_or_1_is_a_choice(experiment):
    frame = experiment().replace({"free": 0, "pro": 1})
    for outcome in frame.outcome, frame.outcome > 10.5:
        amount, choice = (analyze(frame.assign(outcome=outcome), dose=d) for d in (True, False))
        assert amount.dose["interval"] == pytest.approx(choice.leads()["0"]["interval"], rel=5e-3)


def test_the_words_say_whether_more_is_better():
    found = analyze(
        sessions(effect=-1).rename(columns={"treatment": "n"}), treatment="n", dose=True
    )
    assert found.reason.startswith("Less 'n' is better.")
    assert found.effect.startswith("One more unit of 'n' changes 'outcome' by -")
    assert analyze(sessions(effect=-1), dose=True, minimize=True).dose["more_is_better"] is True
    assert analyze(sessions(effect=0), dose=True).dose["more_is_better"] is None


def test_each_look_and_the_next_batch_work_with_an_amount():
    frame = sessions().assign(period=np.arange(1500) // 500)
    found = analyze(frame, dose=True, history=True, next=1000)
    then = analyze(frame[:1000], dose=True)
    assert found.history[1]["interval"] == pytest.approx(then.dose["interval"])
    # The two ends tell the most about the effect. After the verdict, the best two are compared.
    split = analyze(sessions(effect=0), dose=True, next=1000).next
    assert split["1"] < 100 < 400 < min(split["0"], split["2"])
    assert (found.verdict, found.rollout["decided"]) == ("winner", False)
    assert min(found.next["1"], found.next["2"]) > 300
    means = frame.groupby("encouragement").treatment.mean()
    assert [row["mean_dose"] for row in found.encouragements.values()] == pytest.approx([*means])


@pytest.mark.parametrize("push", [(0, 1), (0, 0.1)])
def test_one_looks_intervals_cover_at_their_level(push):
    held = []
    for seed in range(150):
        log = sessions(400, 0.4, seed, push)[["encouragement", "treatment", "outcome"]]
        low, high = analyze(log, dose=True, final=True).dose["interval"]
        held.append(low <= 0.4 <= high)
    assert 0.85 <= np.mean(held) <= 0.98


def test_bad_amounts_are_refused(experiment):
    with pytest.raises(InputError, match=r"'(free|pro)' is not a number.*leave out --dose"):
        analyze(experiment(), dose=True)
    with pytest.raises(InputError, match="no treatment column"):
        analyze(experiment().drop(columns="treatment"), dose=True)
    with pytest.raises(InputError, match="one column of amounts"):
        analyze(sessions(), treatment=["treatment", "site"], dose=True)
    with pytest.raises(NotIdentifiedError, match="same under every encouragement"):
        analyze(sessions().assign(treatment=3), dose=True)
    assert analyze(sessions().replace({"treatment": {5: None}}), dose=True).dropped > 0
