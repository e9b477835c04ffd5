"""Logs as tools export them: groups, several rows for a user, times, and unsettled outcomes."""

import datetime
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from cpet_gym.support.errors import InputError
from evaluation.analysis import analyze
from evaluation.analysis.checks.assignment import differs_by_arm

MADE_UP = runpy.run_path(str(Path(__file__).parents[3] / "benchmarks" / "exported_logs.py"))
START = pd.Timestamp("2031-05-12")


def failed(analysis):
    return [check["name"] for check in analysis.checks]


def pro_less_free(analysis):
    row = analysis.differences[0]
    return row["estimate"] * (1 if row["first"] == "pro" else -1), row["std_error"]


MAKERS = [make for makers in MADE_UP["KINDS"].values() for make in makers]


@pytest.mark.parametrize("kind", MAKERS, ids=lambda kind: kind.__name__)
def test_no_kind_of_export_gets_a_wrong_winner_and_the_right_flags_read_it(kind):
    for seed in range(3):
        table, flags, right, can_be_read = kind(np.random.default_rng(seed))
        try:
            found = analyze(table, **flags)
        except InputError as error:
            assert "--totals" in str(error) or "--sd" in str(error)  # noqa: PT017
        else:
            assert (found.verdict, found.leader) != ("winner", "pro")
        found = analyze(table, **flags | right)
        assert (found.verdict, found.leader) != ("winner", "pro")
        assert (found.checks == []) == can_be_read


@pytest.mark.parametrize(
    ("name", "options", "flaw", "right", "expected", "verdict"),
    [
        ("orders", {"cluster": "user_id"}, "rows-per-user", {"sum_by": "user_id"}, 26.1, "winner"),
        (
            "two_arms",
            {"cluster": "user_id"},
            "two-arms",
            {"first_by": "user_id"},
            -0.51,
            "continue",
        ),
        ("two_arms", {"sum_by": "user_id"}, "two-arms", {"first_by": "user_id"}, -0.51, "continue"),
        ("utc_midnight", {}, "split-changes", {"period": "assigned_at"}, -0.35, "continue"),
        ("immature", {}, "immature", {"outcome": "final_outcome"}, -0.115, "winner"),
        ("cap_zeros", {"cap": 0.99}, "heavy-cap", {}, 1.02, "winner"),
    ],
)
def test_reported_logs_are_held_and_then_right(
    name, options, flaw, right, expected, verdict, shared
):
    path = shared / f"cases/{name}.csv"
    found = analyze(path, **options)
    assert (found.verdict, failed(found)[0]) == ("check-data", flaw)
    found = analyze(path, **right)
    unordered = ["two-arms"] if name == "two_arms" else []  # That log has no times.
    assert (found.verdict, failed(found)) == (verdict, unordered)
    assert pro_less_free(found)[0] == pytest.approx(expected, rel=0.04)


def test_the_other_reported_logs(shared):
    def read(name, **options):
        return analyze(shared / f"cases/{name}.csv", **options)

    for name, flag in ("sums", "--totals"), ("means", "--sd"), ("dose", "--dose"):
        with pytest.raises(InputError, match=flag):
            read(name)
    with pytest.raises(InputError, match="--blank-treatment 0"):
        read("blank_controls")
    assert read("blank_controls", blank_treatment=0).leads()["0"]["estimate"] == pytest.approx(
        2.82, abs=0.005
    )
    assert pro_less_free(read("sums", totals=True))[0] == pytest.approx(0.049, abs=5e-4)
    assert read("noon_ramp", period="assigned_at").verdict == "continue"
    by_day = read("epoch", period="timestamp")
    assert (by_day.strata, round(pro_less_free(by_day)[0], 2)) == (7, 1.97)


# Groups


@pytest.fixture
def daily(experiment):
    return experiment().assign(period=np.arange(3000) % 3, tier=np.arange(3000) % 7)


def grouped(frame, **figures):
    by = ["period", "tier", "encouragement", "treatment"]
    return frame.groupby(by).outcome.agg(count="size", **figures).reset_index()


@pytest.mark.parametrize(("figure", "totals"), [("mean", False), ("sum", True)])
def test_groups_with_their_spread_give_what_their_users_give(figure, totals, daily):
    daily.loc[0, "tier"] = 99  # A group of one user has no standard deviation.
    groups = grouped(daily, outcome=figure, s="std")
    found, expected = analyze(groups, sd="s", totals=totals), analyze(daily)
    assert pro_less_free(found) == pytest.approx(pro_less_free(expected))
    assert found.differences[0]["interval"] == pytest.approx(expected.differences[0]["interval"])


def test_totals_of_a_yes_no_outcome_give_what_their_users_give(daily):
    daily["outcome"] = daily.outcome > 10.5
    found, expected = analyze(grouped(daily, outcome="sum"), totals=True), analyze(daily)
    assert (found.rows, found.effect) == (3000, expected.effect)
    assert pro_less_free(found) == pytest.approx(pro_less_free(expected))


def test_groups_are_known_without_the_columns_that_made_them(daily):
    with pytest.raises(InputError, match="group's mean"):
        analyze(grouped(daily, outcome="mean").drop(columns=["period", "tier"]))


@pytest.mark.parametrize("groups", [2, 150])
@pytest.mark.parametrize("figure", ["mean", "sum"])
def test_few_or_small_groups_are_known_too(groups, figure, experiment):
    frame = experiment().assign(left_out=np.random.default_rng(0).integers(groups, size=3000))
    for users in [frame] + [frame.eval("outcome = outcome > 11")] * (figure == "sum"):
        by_group = users.groupby(["left_out", "encouragement", "treatment"]).outcome
        table = by_group.agg(n="size", outcome=figure).reset_index().drop(columns="left_out")
        with pytest.raises(InputError, match="whole group's"):
            analyze(table.assign(id=table.index), count="n")


def test_rounded_means_are_told_from_counted_outcomes_when_a_column_is_left_out(experiment):
    frame = (
        experiment(20_000).assign(left_out=np.arange(20_000) % 200).eval("outcome = 9 * outcome")
    )
    labels = ["left_out", "encouragement", "treatment"]
    means = frame.groupby(labels).outcome.agg(count="size", outcome="mean").reset_index()
    with pytest.raises(InputError, match="group's mean"):
        analyze(means.drop(columns="left_out").round())
    counted = frame.eval("left_out = left_out % 3").round().value_counts().reset_index()
    assert analyze(counted.drop(columns="left_out")).leader == "pro"


def test_totals_and_means_are_not_taken_for_each_other(daily):
    with pytest.raises(InputError, match="seem to be totals"):
        analyze(grouped(daily, outcome="sum", s="std"), sd="s")
    with pytest.raises(InputError, match="seem to be means"):
        analyze(grouped(daily, outcome="mean", s="std"), sd="s", totals=True)


def test_amounts_must_be_what_the_rows_are_grouped_by(daily):
    daily["treatment"] = 2 * (daily.treatment == "pro") + np.arange(3000) % 11
    expected = analyze(daily, dose=True).differences[0]["estimate"]
    found = analyze(grouped(daily, outcome="sum", s="std"), dose=True, totals=True, sd="s")
    assert found.differences[0]["estimate"] == pytest.approx(expected)
    figures = {"count": ("outcome", "size"), "s": ("outcome", "std")}
    figures |= {name: (name, "sum") for name in ("outcome", "treatment")}
    sums = daily.groupby(["period", "encouragement"]).agg(**figures).reset_index()
    with pytest.raises(InputError, match="Group the rows by the amount"):
        analyze(sums, dose=True, totals=True, sd="s")


def test_an_outcome_that_grows_with_a_whole_number_does_not_make_users_groups(experiment):
    rng = np.random.default_rng(0)
    frame = experiment(300).assign(visits=rng.integers(1, 9, 300))
    frame[["age", "town", "plan"]] = rng.integers(40, size=(300, 3))
    assert analyze(frame.eval("outcome = outcome * visits")).checks == []


def test_buyers_may_be_counted_at_prices_that_differ_between_encouragements():
    prices = np.array([0, 5, 10, 20, 30, 50, 80])
    table = pd.DataFrame(
        {
            "encouragement": np.repeat(["none", "discount"], 7),
            "outcome": np.append(prices, 0.93 * prices),
            "count": [9000, 300, 250, 200, 90, 50, 20, 8000, 600, 500, 400, 200, 90, 40],
        }
    )
    assert analyze(table).leader == "discount"


def test_a_table_that_counts_each_outcome_is_no_table_of_groups(daily):
    rounded = daily.round()
    counted = rounded.value_counts().reset_index().reset_index(names="row")
    assert pro_less_free(analyze(counted)) == pytest.approx(pro_less_free(analyze(rounded)))
    prices = daily.assign(outcome=np.where(daily.treatment == "pro", 9.99, 0))
    assert analyze(prices.value_counts().reset_index()).leader == "pro"


def test_a_village_may_be_one_row_of_means_but_not_of_totals(experiment):
    frame = experiment().drop(columns="treatment").sort_values("encouragement")
    frame["village"] = frame.encouragement + (np.sqrt(np.arange(3000)) // 2).astype(str)
    by_village = frame.groupby(["village", "encouragement"]).outcome
    means = by_village.agg(count="size", outcome="mean").reset_index()
    expected = analyze(frame, cluster="village").differences[0]["std_error"]
    assert analyze(means, cluster="village").differences[0]["std_error"] == pytest.approx(expected)
    with pytest.raises(InputError, match="group's total"):
        analyze(means.eval("outcome = outcome * count"), cluster="village")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"totals": True}, "give its standard deviation"),
        ({"s": -1}, {"sd": "s"}, "row 0 .*must be a number from 0"),
        ({"s": None}, {"sd": "s"}, "blank only for a row of one user"),
        ({"se": 1}, {"sd": "se"}, "standard error or a variance"),
        ({}, {"sd": "s", "count": ""}, "sizes with --count"),
        ({}, {"totals": True, "count": ""}, "sizes with --count"),
        ({}, {"sd": "s", "cap": 0.9}, "disagree about what a row stands for"),
        ({}, {"totals": "yes"}, "totals must be"),
    ],
)
def test_bad_groups_are_refused(change, options, message, daily):
    with pytest.raises(InputError, match=message):
        analyze(grouped(daily, outcome="mean", s="std").assign(**change), **options)


# Several rows for a user


def test_a_users_rows_are_added_under_the_earliest_encouragement_in_any_row_order(experiment):
    first = experiment().assign(who=range(3000), day=START, count=7)
    later = experiment(seed=1)[:900].assign(who=range(900), day=START + pd.Timedelta("1D"), count=2)
    later["treatment"] = first.treatment
    rows = pd.concat([later, first]).sample(frac=1, random_state=0)
    summed = first.assign(outcome=first.outcome.add(later.outcome, fill_value=0))
    found = analyze(rows, sum_by="who")
    assert (found.rows, found.checks) == (3000, [])
    assert pro_less_free(found) == pytest.approx(pro_less_free(analyze(summed, count="")))
    only_first = analyze(rows, first_by="who")
    assert pro_less_free(only_first) == pytest.approx(pro_less_free(analyze(first, count="")))


def test_a_winner_that_rests_on_the_order_of_the_rows_is_held(experiment):
    users = experiment(effect=0).assign(user_id=range(3000), sent_at=START, batch=1)
    best = users.query("encouragement == 'none' and outcome > 10.7")
    again = best.assign(encouragement="mail", sent_at=START + pd.Timedelta("100s"))
    newest_first = pd.concat([again, users])
    timed = analyze(newest_first, first_by="user_id")
    assert (timed.verdict, timed.checks) == ("continue", [])
    assert pro_less_free(timed) == pytest.approx(pro_less_free(analyze(users)))
    for flag in "first_by", "cluster":
        found = analyze(newest_first.drop(columns="sent_at"), **{flag: "user_id"})
        assert (found.verdict, failed(found)[0]) == ("check-data", "two-arms")


def test_copies_of_a_total_are_not_added_up_unremarked(experiment):
    users = experiment(effect=-0.5).assign(user_id=range(3000))
    visits = pd.concat([users, users[users.treatment == "pro"]])
    found = analyze(visits, sum_by="user_id")
    assert (found.verdict, failed(found)) == ("check-data", ["rows-per-user"])
    assert analyze(visits, first_by="user_id").leader == "free"


def test_a_cap_is_on_a_users_sum(experiment):
    users = experiment().assign(who=range(3000))
    halves = pd.concat(
        [users.eval("outcome = outcome / 4"), users.eval("outcome = outcome * 0.75")]
    )
    found = analyze(halves, sum_by="who", cap=0.9)
    assert pro_less_free(found) == pytest.approx(pro_less_free(analyze(users, cap=0.9)))


def test_rows_that_are_each_assigned_at_random_are_no_accident(experiment):
    frame = experiment()
    for ids in np.arange(3000) // 2, np.arange(3000) % 20, np.arange(3000) % 2600:
        assert analyze(frame.assign(household_id=ids), cluster="household_id").checks == []
    pairs = frame.assign(pair=frame.groupby("encouragement").cumcount())
    assert analyze(pairs, cluster="pair").checks == []


def test_an_effect_on_a_row_is_not_called_one_on_a_user(experiment):
    frame = experiment().assign(user_id=range(3000))
    assert "per user offered" in analyze(frame, cluster="user_id").rollout["advice"]
    twice = analyze(pd.concat([frame, frame]), cluster="user_id")
    assert " per row " in twice.effect
    assert "per user" not in repr(twice)


def test_the_test_of_means_by_arm_is_the_shuffle_test_and_keeps_its_size():
    rng = np.random.default_rng(0)
    arms, ones = rng.integers(3, size=300), np.ones(300)
    ranks = stats.rankdata(rng.normal(0.2 * arms))
    kruskal = stats.kruskal(*(ranks[arms == arm] for arm in range(3))).pvalue
    assert differs_by_arm(ranks, ones, arms, 0 * arms) == pytest.approx(kruskal)
    strata = np.arange(300) % 2
    chances = [
        differs_by_arm(rng.poisson(1 + 5 * strata), ones, rng.binomial(1, 0.2 + strata / 2), strata)
        for _ in range(400)
    ]
    assert stats.kstest(chances, "uniform").pvalue > 0.01


# Times


@pytest.fixture
def noon(experiment):
    """A user every 20 seconds. At noon the mail's share and the outcome both rise."""
    late = experiment(4000, -0.3, seed=1).eval("outcome = outcome + 3")
    frame = pd.concat([experiment(2160, -0.3, mailed=0.1), late], ignore_index=True)
    return frame, START + pd.to_timedelta(20 * np.arange(len(frame)), "s")


@pytest.mark.parametrize(
    "write",
    [
        lambda t: t.strftime("%Y-%m-%dT%H:%M:%S.250Z"),
        lambda t: t.strftime("%Y-%m-%d %H:%M:%S+00:00"),
        lambda t: t.strftime("%m/%d/%Y %I:%M:%S %p"),
        lambda t: t.strftime("%d-%b-%Y %H:%M:%S"),
        lambda t: t.tz_localize("UTC"),
        lambda t: (t - pd.Timestamp(0)).total_seconds() + 0.5,
        lambda t: (t - pd.Timestamp(0)).total_seconds().astype(int) * 1000,
    ],
)
def test_a_day_is_cut_where_the_split_changes_however_times_are_written(write, noon, tmp_path):
    frame, times = noon
    expected = analyze(frame.assign(at=times), period="at")
    assert (expected.strata, expected.leader) == (3, "free")
    assert "The split changes at '2031-05-12 1" in expected.notes[0]
    by_hand = analyze(frame.assign(period=np.digitize(frame.index, [2160, 4320])))
    assert pro_less_free(expected) == pytest.approx(pro_less_free(by_hand), abs=0.03)
    frame = frame.assign(at=write(times)).sample(frac=1, random_state=0)
    frame.to_csv(tmp_path / "log.csv", index=False)
    frame.to_parquet(tmp_path / "log.parquet")
    for log in frame, tmp_path / "log.csv", tmp_path / "log.parquet":
        assert pro_less_free(analyze(log, period="at")) == pytest.approx(pro_less_free(expected))


@pytest.mark.parametrize(
    ("day", "name", "clock"),
    [("%Y-%m-%d", "time", "%H:%M:%S"), ("%m/%d/%Y", "Time", "%I:%M %p"), ("%d", "hour", "%H")],
)
def test_the_time_of_day_may_have_a_column_of_its_own(day, name, clock, noon, tmp_path):
    frame, times = noon
    frame = frame.assign(day=times.strftime(day), **{name: times.strftime(clock)})
    frame.to_csv(tmp_path / "log.csv", index=False)
    for log in frame, tmp_path / "log.csv":
        found = analyze(log, period="day")
        assert (found.strata, found.leader, found.checks) == (3, "free", [])
        assert found.notes[0] == f"{name!r} was read as the time of day within 'day'."


def test_one_blank_among_the_first_rows_hides_no_column_of_times(noon):
    frame, times = noon
    apart = frame.assign(day=times.strftime("%Y-%m-%d"), time=times.strftime("%H:%M:%S"))
    apart.loc[0, "time"] = None
    assert analyze(apart, period="day").strata == 3
    whole = frame.assign(at=times.strftime("%Y-%m-%d %H:%M:%S"))
    whole.loc[0, "at"] = None
    assert [check["name"] for check in analyze(whole).checks] == ["split-changes"]


def test_local_times_are_put_in_their_true_order(noon):
    frame, times = noon
    hours = np.arange(len(frame)) % 3 - 1
    local = (times + pd.to_timedelta(hours, "h")).strftime("%Y-%m-%dT%H:%M:%S")
    frame["at"] = local + pd.Index([f"{hour:+03d}:00" for hour in hours])
    assert "The split changes at '2031-05-12 1" in analyze(frame, period="at").notes[0]


def test_a_running_number_only_puts_the_users_in_order(noon):
    found = analyze(noon[0].assign(period=noon[0].index))
    assert (found.strata, found.leader) == (2, "free")


def test_a_period_that_leaves_users_with_nobody_to_compare_with_is_remarked(experiment):
    found = analyze(experiment().assign(period=np.arange(3000) // 2))
    assert "only one encouragement" in found.notes[0]


@pytest.mark.parametrize(
    ("period", "window", "as_of", "last"),
    [
        (lambda day: day, 3, None, 6),
        (lambda day: day, "3", 11, 8),
        (lambda day: [f"week {n}" for n in day], 2, None, 7),
        (lambda day: START + pd.to_timedelta(day, "D"), "1w", None, 2),
        (lambda day: START + pd.to_timedelta(day, "D"), "36 hours", "2031-05-20", 6),
        (lambda day: START + pd.to_timedelta(7 * day, "D"), "2w", "2031-07-14", 6),
        (lambda day: 20310512 + day, datetime.timedelta(4), datetime.date(2031, 5, 22), 6),
        (lambda day: [f"{n + 1}/6/2031" for n in day], "2d", "2031-06-09", 6),
        (lambda day: START + pd.to_timedelta(day + day.index / 4e3, "D"), "5d", "2031-05-22", 4),
    ],
)
def test_a_window_leaves_out_the_users_who_have_had_less(period, window, as_of, last, experiment):
    frame = experiment().assign(period=np.arange(3000) % 10)
    found = analyze(frame.assign(period=period(frame.period)), window=window, as_of=as_of)
    assert found.rows == 300 * (last + 1)
    assert pro_less_free(found) == pytest.approx(
        pro_less_free(analyze(frame.query("period <= @last")))
    )


@pytest.mark.parametrize(
    ("period", "options", "message"),
    [
        (None, {"window": 1}, "name its column with --period"),
        ([1, 2], {"as_of": 3}, "as_of needs window"),
        ([1, 2], {"window": 5}, "no user has had the whole window"),
        ([1, 2], {"window": "soon"}, "window must be a span"),
        ([1, 2], {"window": "9" * 30 + "d"}, "window must be a span"),
        ([1, 2], {"window": 0}, "window must be a span"),
        ([1, 2], {"window": 1, "as_of": "2031-05-12"}, "as_of must be a period"),
        (["on", "off"], {"window": 1}, "order of the periods"),
        (["2031-05-12", "2031-05-13"], {"window": 1, "as_of": "5/6/2031"}, "as_of must be a date"),
    ],
)
def test_a_bad_window_is_refused(period, options, message, experiment):
    with pytest.raises(InputError, match=message):
        analyze(experiment(200).assign(period=period and period * 100), **options)


@pytest.mark.parametrize(
    "level",
    [
        lambda day: 0.2 * (day < 3),
        lambda day: 0.15 * (day % 7 < 2),
        lambda day: 0.012 * day,
    ],
)
def test_a_sale_a_cycle_or_a_rise_is_no_unsettled_outcome(level, experiment):
    frame = experiment(20_000).assign(period=np.arange(20_000) % 14)
    chances = 0.15 + level(frame.period) + 0.1 * (frame.treatment == "pro")
    found = analyze(frame.assign(outcome=np.random.default_rng(1).random(20_000) < chances))
    assert (found.verdict, found.checks) == ("winner", [])


def test_the_day_an_account_was_opened_is_not_the_day_of_assignment(experiment):
    age = np.random.default_rng(0).integers(100, size=20_000)
    frame = experiment(20_000).assign(signup_date=START - pd.to_timedelta(age, "D"))
    frame["outcome"] = frame.outcome > 11.5 - age / 80
    assert "immature" in failed(analyze(frame))
    assert "immature" not in failed(analyze(frame.assign(period=np.arange(20_000) % 7)))


def test_a_cap_that_hides_one_treatments_large_buyers_is_questioned(experiment):
    frame = experiment(20_000, effect=-0.3)
    is_large = (frame.treatment == "pro") & (frame.index % 50 == 0)
    frame["outcome"] += 100 * is_large
    found = analyze(frame, cap=0.98)
    assert (found.verdict, found.leader, failed(found)) == ("check-data", "free", ["heavy-cap"])
