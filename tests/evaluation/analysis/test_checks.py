"""Each kind of broken log is named, and the flag that the check gives settles it."""

import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest

from cpet_gym.support.errors import InputError, NotIdentifiedError
from evaluation.analysis import analyze


def failed(analysis):
    return [check["name"] for check in analysis.checks]


def lead(analysis):
    return analysis.differences[0]["estimate"], analysis.differences[0]["std_error"]


@pytest.fixture
def ramp(experiment):
    """`free` is better, but the mail's share rises as the outcome does."""
    late = experiment(effect=-0.3, seed=1).eval("outcome = outcome + 2")
    return pd.concat([experiment(effect=-0.3, mailed=0.1), late]), np.repeat([0, 1], 3000)


@pytest.mark.parametrize(
    ("name", "values", "flag"),
    [
        ("week", ["1", "2"], "period"),
        ("Signup Month", ["Jan", "Feb"], "period"),
        ("seen", ["2030-01-05", "2030-01-12"], "period"),
        ("seen", ["5/1/2030 09:15", "12/1/2030 10:30"], "period"),
        ("CountryCode", ["FR", "DE"], "strata"),
    ],
)
def test_a_changing_split_names_the_column(name, values, flag, ramp, tmp_path, cpet):
    frame, late = ramp
    frame.assign(**{name: np.array(values)[late]}).to_csv(path := tmp_path / "log.csv")
    found = analyze(path)
    assert (found.verdict, found.leader, failed(found)) == ("check-data", "pro", ["split-changes"])
    assert not found.rollout["decided"]
    advice = shlex.split(re.search(rf"--{flag} .*(?=\.$)", found.reason)[0])
    settled = json.loads(cpet("analyze", path, *advice, "--json")[1])
    assert (settled["verdict"], settled["leader"], settled["checks"]) == ("winner", "free", [])


def test_times_are_grouped_by_day_and_a_finer_column_is_no_alarm(ramp):
    frame, late = ramp
    frame["at"] = pd.Timestamp("2030-01-01") + pd.to_timedelta(np.arange(6000) * 57.6, "s")
    assert failed(analyze(frame)) == ["split-changes"]
    assert (analyze(frame, period="at").strata, analyze(frame, period="at").leader) == (4, "free")
    assert failed(analyze(frame.assign(period=late))) == []


def test_a_changing_split_that_changes_nothing_is_only_reported(experiment):
    parts = [experiment(mailed=share, seed=n).assign(week=n) for n, share in enumerate([0.2, 0.5])]
    found = analyze(pd.concat(parts))
    assert (found.verdict, failed(found)) == ("winner", ["split-changes"])
    assert "The check 'split-changes' failed, but" in repr(found)


def test_a_date_that_follows_the_encouragement_is_not_a_period(experiment):
    frame = experiment()
    frame["upgraded_on"] = np.where(frame.treatment == "pro", "2030-01-05", "2030-02-01")
    assert failed(analyze(frame)) == []


@pytest.mark.parametrize("name", ["user_id", "CustomerID", "id"])
def test_repeated_users_are_named_until_they_are_clustered(name, experiment, with_score):
    users = with_score(experiment(800), 2).assign(**{name: range(800)})
    frame = users.loc[users.index.repeat(8)].assign(week=np.arange(800).repeat(8) % 40)
    found = analyze(frame)
    assert (found.verdict, failed(found)) == ("check-data", ["repeated-users"])
    assert f"--cluster {name}" in found.reason
    clustered = analyze(frame, cluster=name)
    assert (clustered.verdict, clustered.checks) == ("continue", [])
    assert lead(clustered) == pytest.approx(lead(analyze(users)))
    assert analyze(frame, cluster="week").checks == []


def test_blank_ids_are_not_one_user(experiment):
    assert failed(analyze(experiment().assign(user_id=[None] * 100 + [*range(2900)]))) == []


def test_blanks_that_differ_by_arm_are_named_until_they_are_explained(experiment):
    frame = experiment(effect=1)
    frame["outcome"] = frame.outcome.where(frame.outcome > 10.5, 0)
    blank = frame.replace({0.0: np.nan})
    found = analyze(blank)
    assert (found.verdict, failed(found)[0]) == ("check-data", "missing-by-arm")
    assert "--blank-outcome 0" in found.reason
    assert lead(analyze(blank, blank_outcome=0)) == pytest.approx(lead(analyze(frame)))
    accepted = analyze(blank, accept="missing-by-arm")
    assert (accepted.verdict != "check-data", failed(accepted)[0]) == (True, "missing-by-arm")


def test_a_few_uneven_blanks_cannot_overturn_a_large_lead(experiment):
    frame = experiment(effect=5)
    frame.loc[frame.index[frame.encouragement == "mail"][:30], "outcome"] = None
    assert (analyze(frame).verdict, failed(analyze(frame))) == ("winner", ["missing-by-arm"])


def test_blank_treatments_are_the_cause_of_nothing_to_compare(experiment):
    frame = experiment()
    blank = frame.replace({"free": None})
    with pytest.raises(InputError, match=r"blank 'treatment' were dropped.*--blank-treatment"):
        analyze(blank)
    assert analyze(blank, blank_treatment="free").differences == analyze(frame).differences


def test_a_split_that_was_not_the_plan_is_named(experiment):
    frame = experiment(4000, effect=0)
    assert analyze(frame, planned="mail=50%, none=50%").checks == []
    frame = frame[(frame.encouragement == "none") | (frame.outcome > 9.2)]
    assert (analyze(frame).verdict, failed(analyze(frame))) == ("check-data", ["planned-split"])
    found = analyze(frame, planned={"mail": 1, "none": 1})
    assert (found.verdict, failed(found)) == ("check-data", ["planned-split"])
    assert "'banner' has 0" in analyze(frame, planned="mail=1,none=1,banner=1").checks[0]["message"]


@pytest.mark.parametrize("planned", ["mail=1", "mail=1,mail=2", "mail=1,non=1", "mail=0,none=1", 3])
def test_a_bad_plan_is_refused(planned, experiment):
    with pytest.raises(InputError, match="planned"):
        analyze(experiment(100), planned=planned)


@pytest.mark.parametrize(("values", "cap"), [([1e4], 0.99), ([5e3, 9e3], 0.99), ([-9999], 0.01)])
def test_outliers_are_named_until_they_are_capped(values, cap, experiment):
    frame = experiment()
    frame.loc[5 : 4 + len(values), "outcome"] = values
    found = analyze(frame)
    assert (found.verdict, failed(found)) == ("check-data", ["outlier"])
    assert f"--cap {cap}" in found.reason
    limit = {"upper" if cap > 0.5 else "lower": frame.outcome.quantile(cap)}
    capped = analyze(frame, cap=cap)
    assert (capped.verdict, capped.leader, capped.checks) == ("winner", "pro", [])
    assert lead(capped) == pytest.approx(
        lead(analyze(frame.assign(outcome=frame.outcome.clip(**limit))))
    )


def test_a_cap_is_a_quantile_of_the_users(experiment):
    frame = experiment().round(1)
    counted = frame.value_counts().reset_index()
    assert lead(analyze(counted, cap=[0.2, 0.9])) == pytest.approx(
        lead(analyze(frame, cap=[0.2, 0.9]))
    )


def test_a_rare_conversion_is_no_outlier_and_cannot_be_capped(experiment):
    frame = experiment().assign(outcome=np.arange(3000) < 2)
    assert failed(analyze(frame)) == []
    with pytest.raises(InputError, match="every outcome is 0"):
        analyze(frame, cap=0.99)


@pytest.mark.parametrize(("role", "slip"), [("encouragement", "mial"), ("treatment", "other")])
def test_a_rare_label_is_named_and_gets_no_users(role, slip, experiment):
    clean = experiment()
    frame = pd.concat([clean, clean[:1].assign(**{role: slip})])
    found = analyze(frame, next=100)
    assert (failed(found), found.next.get("mial", 0)) == (["rare-label"], 0)
    assert found.verdict == "check-data" or (role, found.leader) == ("encouragement", "pro")
    assert f"--drop {slip}" in found.checks[0]["message"]
    assert ("slip for 'mail'" in found.checks[0]["message"]) == (slip == "mial")
    assert lead(analyze(frame, drop=slip)) == pytest.approx(lead(analyze(clean)))


def test_a_label_to_drop_must_be_one(experiment):
    frame = experiment().replace({"free": "none"})
    with pytest.raises(InputError, match="Did you mean 'mail'"):
        analyze(frame, drop="maill")
    with pytest.raises(InputError, match="'encouragement=none', 'treatment=none'"):
        analyze(frame, drop="none")
    with pytest.raises(NotIdentifiedError, match="fewer encouragements"):
        analyze(frame, drop="encouragement=none")


def test_spellings_are_merged_with_a_note_but_signs_are_not(experiment):
    clean = experiment()
    frame = clean.copy()
    rows = frame.index[frame.encouragement == "mail"]
    frame.loc[rows[:4], "encouragement"] = ["ｍail", "MAIL.", "'mail'", "ma il"]
    found = analyze(frame)
    assert lead(found) == pytest.approx(lead(analyze(clean)))
    assert "'MAIL.' as 'mail'" in found.notes[0]
    assert [*analyze(clean.replace({"pro": "A+", "free": "A-"})).treatments] == ["A+", "A-"]


def test_a_count_beside_an_id_is_questioned(experiment):
    frame = experiment(300).assign(user_id=range(300), count=np.arange(300) % 30 + 1)
    found = analyze(frame)
    assert (found.verdict, failed(found)) == ("check-data", ["count-column"])
    assert (analyze(frame, count="").rows, analyze(frame, count="").checks) == (300, [])
    assert analyze(frame, count="count").checks == []
    assert "count-column" not in failed(analyze(frame.drop(columns="user_id")))


def test_whole_clusters_do_not_look_like_a_changing_split(experiment):
    frame = experiment(4000).sort_values("encouragement").assign(village=np.arange(4000) // 100)
    frame["encouragement"] = np.where(frame.village < 20, "mail", "none")
    frame["region"] = np.random.default_rng(0).integers(4, size=40)[frame.village]
    assert failed(analyze(frame)) == ["split-changes"]
    assert analyze(frame, cluster="village", planned="mail=55,none=45").checks == []


@pytest.mark.parametrize(
    ("name", "flaw", "options", "expected"),
    [
        ("ramp", "split-changes", {"period": "week"}, (0.05, 0.02193)),
        ("repeated_rows", "repeated-users", {"cluster": "user_id"}, (0.7849, 0.5746)),
        ("cuped", None, {"covariate": "last_month"}, (2.0418, 0.3442)),
        ("blank_is_zero", "missing-by-arm", {"blank_outcome": 0}, (3.7710, 1.2299)),
        ("whale", "outlier", {"cap": 0.99}, (6.580, 0.849)),
        ("typo_arm", "rare-label", {"drop": "mial"}, (0.31261, 0.06403)),
        ("stray_level", "rare-label", {"drop": "other"}, (3.2656, 0.4034)),
        ("count_column", "count-column", {"count": ""}, (0.2392, 0.2547)),
        ("currency", None, {}, (5.785, 1.204)),
        ("percent", None, {}, (5.705, 1.202)),
    ],
)
def test_reported_logs_get_their_flaw_and_linearmodels_figures(
    name, flaw, options, expected, shared
):
    found = analyze(path := shared / f"cases/{name}.csv")
    assert (failed(found), found.verdict == "check-data") == ([flaw] * bool(flaw), bool(flaw))
    assert lead(analyze(path, **options)) == pytest.approx(expected, rel=4e-4)


def test_a_flaw_that_only_sways_the_encouragements_holds_back_the_rollout(ramp):
    frame, late = ramp
    frame = frame.assign(week=late, treatment=np.arange(6000) % 3)
    with pytest.raises(NotIdentifiedError) as caught:
        analyze(frame)
    rollout = caught.value.analysis.rollout
    assert (rollout["encouragement"], rollout["decided"]) == ("mail", False)
    assert rollout["advice"].startswith("Check the data")


def test_a_covariate_from_after_the_encouragement_is_named(experiment):
    frame = experiment().assign(noise=np.random.default_rng(1).normal(size=3000))
    assert analyze(frame, covariate="noise").checks == []
    frame["visits"] = frame.noise + (frame.treatment == "pro")
    assert failed(analyze(frame, covariate="visits")) == ["later-column"]


def test_an_empty_column_named_batch_is_no_period_and_blank_periods_are_reported(experiment):
    assert analyze(experiment().assign(batch=None)).rows == 3000
    found = analyze(experiment().assign(batch=[None] * 10 + [1] * 2990))
    assert found.notes == ["10 users were dropped for a blank period column 'batch'."]
