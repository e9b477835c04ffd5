"""The advice, the words and the page."""

import datetime
import html
import json
import math
import pickle
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from cpet_gym.support.errors import InputError, NotIdentifiedError
from evaluation.analysis import analyze

NAMES = {"encouragement": "offer", "treatment": "plan", "outcome": "spend"}


@pytest.fixture
def daily(experiment):
    return experiment(6000).assign(period=np.arange(6000) // 1000 + 8).rename(columns=NAMES)


def test_the_verdict_follows_the_decision_in_the_logs_own_words(daily):
    found = analyze(daily, **NAMES)
    first, second = (" ".join(part.split()) for part in repr(found).split("\n\n")[:2])
    assert first == found.decision["sentence"]
    assert second.startswith("Verdict: winner (on the treatments) 'pro' is the best plan.")
    row = found.differences[0]
    low, high = row["interval"]
    assert f"'spend' by +{row['estimate']:.3f} (80% interval {low:.3f} to {high:.3f})" in second
    assert "changes 'spend' by -0." in analyze(daily, **NAMES, minimize=True).effect
    coded = analyze(daily.assign(plan=(daily.plan == "pro") * 1), **NAMES)
    assert coded.effect.startswith("plan = 1 instead of plan = 0 changes 'spend' by +")


def test_the_best_encouragement_need_not_promote_the_best_treatment():
    counts = np.array([[800, 100, 100], [700, 100, 200], [100, 800, 100]]) * 1000
    z, x = (index.ravel() for index in np.indices((3, 3)))
    outcome = np.add.outer([-1, 1], np.array([0, 0.8, 1])[x]).ravel()
    found = analyze(
        encouragement=np.array(["none", "top", "middle"])[np.tile(z, 2)],
        **{"treatment": np.tile(x, 2), "outcome": outcome, "count": np.tile(counts.ravel(), 2)},
    )
    assert (found.verdict, found.leader) == ("winner", "2")
    assert (found.rollout["encouragement"], found.rollout["decided"]) == ("middle", True)


def test_users_needed_are_about_those_that_then_give_a_winner(experiment, with_score):
    frame = with_score(experiment(2000).assign(period=np.arange(2000) % 2, count=20), 1.5)
    found = analyze(frame)
    assert f"about {found.users_needed:,} more users" in found.reason
    enough = 20 * (1 + found.users_needed / found.rows)
    # Copies of the same users make every chance difference between the periods look real.
    for share, verdict in (0.92, "continue"), (1.08, "winner"):
        more = frame.assign(count=round(share * enough))
        assert analyze(more, accept=["later-column", "effect-differs"]).verdict == verdict


def test_a_horizon_narrows_the_intervals_and_ends_the_experiment(experiment):
    frame = experiment(effect=0)
    widths = [
        np.ptp(analyze(frame, **options).differences[0]["interval"])
        for options in ({}, {"horizon": 10_000}, {"final": True})
    ]
    assert widths[0] > 1.1 * widths[1] > 1.5 * widths[2]
    assert sum(analyze(frame, horizon=3100, next=500).next.values()) == 100
    assert (
        analyze(frame, horizon=2990).verdict == analyze(frame, final=True).verdict == "inconclusive"
    )
    with pytest.raises(InputError, match="well past the horizon"):
        analyze(frame, horizon=2000)
    with pytest.raises(InputError, match="leave out next"):
        analyze(frame, final=True, next=10)


def test_a_final_look_gives_the_classical_interval_and_waits_for_nobody(experiment):
    frame = experiment(400, effect=1).drop(columns="treatment")
    found = analyze(frame, final=True, delta=0.05)
    mail, none = (frame.outcome[frame.encouragement == name] for name in ("mail", "none"))
    exact = stats.ttest_ind(mail, none, equal_var=False).confidence_interval(0.95)
    assert found.differences[0]["interval"] == pytest.approx([*exact], rel=0.003)
    assert (found.verdict, analyze(frame).verdict) == ("winner", "continue")
    assert "95% interval" in found.effect
    assert "No column says what users took" in found.notes[0]


@pytest.mark.parametrize("period", [1, np.arange(500) % 2])
def test_a_rarer_group_takes_longer_to_rule_out(period, experiment):
    frame = experiment(500, effect=3).assign(period=period)
    assert analyze(frame).users_needed == 2 * math.ceil(math.log(40) / 0.01) - 500
    assert analyze(frame, rarest=0.05).verdict == "winner"


def test_every_encouragement_keeps_its_least_share(root):
    frame = pd.read_csv(root / "examples/simulated_trial.csv")
    frame.loc[(frame.treatment == "basic") & (frame.outcome == "yes"), "outcome"] = "no"
    assert min(analyze(frame, next=1000, min_share=0).next.values()) < 50
    assert min(analyze(frame, next=1000).next.values()) == 67
    assert min(analyze(frame, next=1001, min_share=0.25).next.values()) == 251
    with pytest.raises(InputError, match=r"at most 0\.3333 each"):
        analyze(frame, next=1000, min_share=0.4)


def test_advice_without_a_period_asks_for_one(experiment):
    frame = experiment()
    assert "add a column named 'period'" in analyze(frame, next=10).notes[-1]
    assert "pass --period week" in analyze(frame.assign(week=1), next=10).notes[-1]
    assert analyze(frame.assign(period=1), next=10).notes == analyze(frame).notes == []


def test_an_unidentified_log_still_gets_intent_to_treat(experiment, tmp_path, cpet):
    frame = experiment()
    frame.loc[::5, "treatment"] = "trial"
    with pytest.raises(NotIdentifiedError, match="Add an encouragement") as caught:
        analyze(frame, next=10, html=tmp_path / "page.html")
    found = pickle.loads(pickle.dumps(caught.value)).analysis
    means = {name: row["mean"] for name, row in found.encouragements.items()}
    assert means == pytest.approx(frame.groupby("encouragement").outcome.mean().to_dict())
    assert (found.verdict, found.leader, found.treatments) == ("not-identified", None, {})
    assert "Ship &#39;mail&#39;" in (tmp_path / "page.html").read_text()
    frame.to_csv(tmp_path / "log.csv")
    status, out, err = cpet("analyze", tmp_path / "log.csv")
    assert (status, "Intent to treat" in out, "not identified" in err) == (2, True, True)


def test_a_flag_given_twice_is_used_or_refused(tmp_path, cpet, experiment):
    frame = experiment()
    frame.loc[::3, ["encouragement", "treatment"]] = "call", "team"
    pd.get_dummies(frame, prefix="", prefix_sep="", dtype=int).to_csv(path := tmp_path / "log.csv")
    flags = ["--encouragement=mail", "--encouragement=call", "--treatment=pro", "--treatment=team"]
    found = json.loads(cpet("analyze", path, *flags, "--json")[1])
    assert found["treatments"] == {
        {"free": "neither"}.get(name, name): {
            key: pytest.approx(value) for key, value in row.items()
        }
        for name, row in analyze(frame).treatments.items()
    }
    for flag in "--outcome", "--cluster", "--delta", "--next":
        status, _, err = cpet("analyze", path, *flags, flag, 1, flag, 2)
        assert (status, f"{flag} is given 2 times" in err) == (2, True)


def test_the_history_is_what_each_look_would_have_shown(daily):
    history = analyze(daily.sample(frac=1, random_state=0), **NAMES, history=True).history
    assert [point["period"] for point in history] == ["8", "9", "10", "11", "12", "13"]
    then = analyze(daily[:3000], **NAMES).differences[0]
    assert history[2]["interval"] == pytest.approx(then["interval"])


def test_the_page_never_overwrites_the_log(log_file, cpet):
    assert "overwrite" in cpet("analyze", log_file, "--html", log_file)[2]
    assert "cannot write" in cpet("analyze", log_file, "--html", "no/such/page.html")[2]


def test_the_page_fits_a_phone_and_a_desk_and_labels_stay_text(daily, chromium, tmp_path):
    nasty = "<img src=x onerror=alert(1)>" + "long" * 15
    frame = daily.replace({"pro": nasty})
    frame = pd.concat([frame, frame[:1].assign(offer="mial")])
    found = analyze(frame, **NAMES, next=1000, html=tmp_path / "page.html")
    page, requests = chromium.new_page(), []
    page.on("request", lambda request: requests.append(request.url))
    page.goto((tmp_path / "page.html").as_uri())
    assert (len(requests), page.locator("img, script").count()) == (1, 0)
    assert page.inner_text("h1").split() == found.decision["sentence"].split()
    assert nasty in found.effect
    assert found.effect in page.inner_text("#verdict")
    assert "rare-label" in page.inner_text("#checks")
    assert f"{found.next['mail']}" in page.inner_text("#next")
    for width in 390, 1280:
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") == width
        assert page.locator("h1").bounding_box()["y"] < 100
        for chart in ".track", "polyline", ".bar":
            box = page.locator(chart).first.bounding_box()
            assert 250 < box["width"] <= width - box["x"]
        zero, span, dot = (
            page.locator(f"#periods .{n}").first.bounding_box() for n in ("zero", "span", "dot")
        )
        low, high = found.by_period[0]["interval"]
        assert (span["x"] - zero["x"]) / span["width"] == pytest.approx(
            low / (high - low), rel=0.02
        )
        assert span["x"] < dot["x"] < span["x"] + span["width"]


def page_of(log, tmp_path, **options):
    """The findings, the page's source, and its visible text."""
    found = analyze(log, html=tmp_path / "page.html", **options)
    source = (tmp_path / "page.html").read_text("utf-8")
    visible = re.sub(r"<[^>]*>", " ", source.partition("<body>")[2])
    return found, source, " ".join(html.unescape(visible).split())


def test_the_page_has_a_title_the_file_the_date_and_the_assumptions(daily, tmp_path):
    daily.to_csv(tmp_path / "spring <b>.csv", index=False)
    days = {str(datetime.date.today())}
    found, source, text = page_of(tmp_path / "spring <b>.csv", tmp_path, **NAMES)
    days.add(str(datetime.date.today()))
    assert "<title>The effect of plan on spend</title>" in source
    assert text.startswith(found.decision["sentence"])
    assert re.search(r"on spend spring <b>.csv, analysed on (\S+)", text)[1] in days
    assert " ".join(found.assumptions) in text
    assert str(tmp_path) not in source
    assert "spring" not in json.dumps(found.summary())


@pytest.mark.parametrize("period", [1, [1, 2] * 2])
def test_a_yes_no_effect_is_in_points_with_its_baseline_and_lift(period, tmp_path):
    """Half of the users are moved, and `pro` takes a rate of 20% to 25%."""
    groups = {
        "encouragement": ["mail"] * 2 + ["none"] * 2,
        "treatment": ["pro", "free"] + ["free"] * 2,
    }
    frame = pd.DataFrame(groups).assign(count=40_000, outcome=[10_000, 8000, 8000, 8000])
    frame = pd.concat([frame.assign(period=each) for each in np.unique(period)])
    found, _, text = page_of(frame, tmp_path, totals=True)
    assert "changes 'outcome' by +5.0" in found.effect
    assert "percentage points (80% interval" in found.effect
    assert "a relative lift of 25%, from a baseline of 20%" in found.effect
    assert found.rollout["differences"][0]["lift"] == pytest.approx(0.125)
    assert re.search(
        r"Effects on outcome, in percentage points .* pro instead of free \+5\.0", text
    )


def test_money_keeps_its_sign(daily, tmp_path):
    dollars = daily.assign(spend=daily.spend.map("${:.2f}".format))
    _, _, text = page_of(dollars, tmp_path, **NAMES, minimize=True)
    assert re.search(r"changes 'spend' by -\$0\.\d+ \(80% interval -\$0\.\d+ to -\$0\.\d+\)", text)
    assert re.search(r"free instead of pro -\$0\.\d+ \(-\$0\.\d+ to -\$0\.\d+\)", text)


def test_arms_of_0_and_1_are_named_by_their_column(daily, tmp_path):
    coded = daily.assign(offer=(daily.offer == "mail") * 1, plan=(daily.plan == "pro") * 1)
    _, _, text = page_of(coded, tmp_path, **NAMES)
    for words in (
        "Ship offer = 1",
        "offer = 1 instead of offer = 0",
        "plan = 1 instead of plan = 0",
    ):
        assert words in text
    assert not re.search(r"(?<!= )\b[01] instead of|took [01]|'[01]'", text)


def test_without_uptake_there_are_no_tables_of_it(daily, tmp_path):
    found, _, text = page_of(daily, tmp_path, **NAMES | {"treatment": ""})
    for report in text, repr(found):
        assert not re.search("2SLS|Who took|nstrument", report)
    assert "mail instead of none" in text


def test_the_time_chart_holds_all_that_it_draws(experiment, tmp_path):
    frame = experiment(20_000).assign(period=np.log2(np.arange(20_000) + 32).astype(int))
    found, source, text = page_of(frame, tmp_path)
    band = re.search(r'<polygon points="([^"]*)"', source)[1].split()
    heights = [float(point.split(",")[1]) for point in band]
    assert 0 < min(heights) < max(heights) < 100
    drawn = found.history[-len(band) // 2 :]
    widths = np.array([np.ptp(point["interval"]) for point in drawn])
    spans = np.subtract(heights[: len(drawn)], heights[len(drawn) :][::-1])
    assert spans / spans[0] == pytest.approx(widths / widths[0], abs=0.005)
    assert len(drawn) < len(found.history)
    assert "starts once the intervals are narrow enough" in text


@pytest.mark.parametrize(
    ("options", "name", "meaning"),
    [
        ({}, "80% interval", "ever below it is at most about 10%"),
        ({"delta": 0.025, "horizon": 9000}, "95% interval", "up to 9,000 users"),
        ({"final": True}, "90% interval", "5% risk on each side"),
    ],
)
def test_an_interval_is_named_for_both_of_its_ends(options, name, meaning, experiment, tmp_path):
    found, _, text = page_of(experiment(), tmp_path, **options)
    for report in text, " ".join(repr(found).split()):
        assert set(re.findall(r"\d+% (?:interval|confidence|at each)", report)) == {name}
        assert meaning in report


@pytest.mark.parametrize("minimize", [False, True])
@pytest.mark.parametrize("effect", [0.6, -0.6])
def test_a_difference_has_one_sign_wherever_it_stands(effect, minimize, experiment, tmp_path):
    frame = experiment(effect=effect).assign(period=np.arange(3000) % 2)
    found, _, text = page_of(frame, tmp_path, minimize=minimize)
    sign = "-" if minimize else "+"
    for row in found.rollout["differences"][0], found.differences[0]:
        shown = re.findall(rf"{row['first']} instead of {row['second']} ([+-]\S+)", text)
        figure, in_table = shown
        assert (figure[0], figure) == (sign, in_table)
        assert float(figure) == pytest.approx(row["estimate"], abs=0.005)
        assert f"changes 'outcome' by {figure}" in text
        assert f"{'+' if minimize else '-'}{figure[1:]}" not in text + repr(found)


def test_a_segments_chart_and_table_give_the_same_difference(experiment, tmp_path):
    parts = [experiment(4000).assign(kind="web"), experiment(2000, -0.6, seed=1).assign(kind="ios")]
    _, _, text = page_of(pd.concat(parts), tmp_path, segment="kind")
    in_charts = re.findall(r"ios ([+-]\S+) \(", text)
    in_tables = re.findall(r"ios 33\.3% [a-z ]+ ([+-]\S+)", text)
    assert in_charts == in_tables
    assert [figure[0] for figure in in_charts] == ["-", "-"]


def test_every_check_is_shown_with_how_it_came_out(experiment, tmp_path):
    found = analyze(spender(experiment()), accept="outlier")
    assert found.checks[0]["bearing"] == "accepted"
    found = replace(found, checks_run=found.checks_run | {"<new>": "no column tells the time"})
    found.write_html(tmp_path / "page.html")
    source = (tmp_path / "page.html").read_text("utf-8")
    rows = re.findall(r'<th scope="row">(.*?)</th><td><b>(.*?):?</b>', source)
    shown = {html.unescape(name): result for name, result in rows}
    assert shown.keys() == found.checks_run.keys()
    assert (shown["outlier"], shown["<new>"]) == ("failed, and you accepted that", "could not run")
    assert "no column tells the time" in source

    report = " ".join(repr(found).split())
    passed = [name for name, state in found.checks_run.items() if state == "passed"]
    assert f"Checks passed: {', '.join(passed)}." in report
    assert "Could not run <new>: no column tells the time." in report
    assert "The check 'outlier' failed, and you accepted that." in report


def test_a_periods_effect_is_its_own_difference_of_means(daily, tmp_path):
    frame = daily.assign(spend=daily.spend - (daily.period == 13) * (daily.offer == "mail"))
    found, _, text = page_of(frame, tmp_path, **NAMES)
    spends = frame.groupby(["period", "offer"]).spend
    means, variances = spends.mean().unstack(), (spends.var(ddof=0) / spends.size()).unstack()
    table = pd.DataFrame(found.summary()["by_period"])
    assert table.period.tolist() == ["8", "9", "10", "11", "12", "13"]
    assert table.estimate.tolist() == pytest.approx((means["mail"] - means["none"]).tolist())
    assert table.std_error.tolist() == pytest.approx(np.sqrt(variances.sum(axis=1)).tolist())
    assert f"13 {table.estimate[5]:.2f} (" in text
    assert analyze(daily.drop(columns="period"), **NAMES).by_period == []


def test_many_periods_are_grouped_and_keep_their_weights_and_clusters(experiment):
    from linearmodels.iv import IV2SLS

    rng, homes = np.random.default_rng(1), experiment(2400).assign(home=np.arange(2400))
    frame = pd.concat([homes] * 2, ignore_index=True)
    frame = frame.assign(period=frame.home // 100, w=rng.uniform(0.5, 2, 4800))
    frame["outcome"] += rng.normal(size=4800) + frame.period
    points = analyze(frame, cluster="home", weight="w").by_period
    assert [point["period"] for point in points] == [f"{n} to {n + 1}" for n in range(0, 24, 2)]

    own = frame[frame.period >= 22]
    columns = {"mail": own.encouragement == "mail", "last": own.period == 23, "level": 1}
    model = IV2SLS(own.outcome, pd.DataFrame(columns).astype(float), None, None, weights=own.w)
    fit = model.fit(cov_type="clustered", clusters=own.home)
    assert points[-1]["estimate"] == pytest.approx(fit.params["mail"])
    assert points[-1]["std_error"] == pytest.approx(fit.std_errors["mail"])


def test_a_period_that_cannot_compare_the_two_has_no_figures(experiment, tmp_path):
    frame = experiment().assign(period=1)
    mailed, others = (frame[frame.encouragement == name] for name in ("mail", "none"))
    thin = [mailed[:200], pd.concat([mailed[:50], others[:1]]), frame[:80].assign(outcome=10.0)]
    frame = pd.concat([frame, *(part.assign(period=n) for n, part in enumerate(thin, 2))])
    found, _, text = page_of(frame, tmp_path)
    assert [point["users"] for point in found.by_period] == [3000, 200, 51, 80]
    assert [point["estimate"] is None for point in found.by_period] == [False, True, True, True]
    assert text.count("too little to compare") == 3


def spender(frame, **labels):
    return pd.concat([frame, frame[:1].assign(outcome=987_654.0, **labels)])


@pytest.mark.parametrize(
    ("labels", "options"),
    [
        ({}, {}),
        ({}, {"accept": "outlier"}),
        ({}, {"cap": 0.9999999}),
        ({"encouragement": "phone"}, {}),
        ({"encouragement": "phone", "treatment": "max"}, {"accept": ["outlier", "rare-label"]}),
        ({"encouragement": "phone"}, {"treatment": ""}),
        ({"encouragement": "control"}, {"strata": "town"}),
        ({"encouragement": "phone", "treatment": "max"}, {"segment": "one"}),
    ],
)
def test_the_page_shows_no_single_users_outcome(labels, options, experiment, tmp_path):
    frame = experiment().assign(town=np.arange(3000) % 2, one="all")
    text = assert_no_amount(analyze(spender(frame, **labels), **options), tmp_path)
    assert ("they would be one user" in text) == bool(labels)


@pytest.mark.parametrize("role", ["segment", "period"])
def test_nor_that_of_a_segment_or_a_first_period_of_two_users(role, experiment, tmp_path):
    frame = experiment().assign(group=1 + np.arange(3000) // 1000)
    pair = {"encouragement": ["mail", "none"], "treatment": ["pro", "free"], "group": 0}
    frame = pd.concat([pd.DataFrame(pair | {"outcome": [987_654.0, 0]}), frame])
    assert_no_amount(analyze(frame, history=True, **{role: "group"}), tmp_path)


def test_nor_that_of_one_user_with_two_rows(experiment, tmp_path):
    frame = experiment().assign(home=np.arange(3000))
    for _ in range(2):
        frame = spender(frame, encouragement="phone", home=-1)
    assert_no_amount(analyze(frame, cluster="home"), tmp_path)


def assert_no_amount(found, folder):
    found.write_html(folder / "page.html")
    text = (folder / "page.html").read_text("utf-8").partition("<body>")[2]
    numbers = re.findall(r"\d[\d,]*\.?\d*(?:e\+?\d+)?", re.sub("<[^>]*>", " ", text))
    assert len(numbers) > 5
    assert [n for n in numbers if abs(float(n.replace(",", "")) / 987_654 - 1) < 0.01] == []
    return text
