"""`analyze` with `--segment` and `--costs`, and the check for a segment that is not used."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

from cpet_gym import InputError
from evaluation import analyze, plan
from evaluation.analysis.checks import effects
from evaluation.analysis.fit.regression import p_value
from evaluation.analysis.loading import load
from evaluation.analysis.options import Options

SHARES, EFFECTS = np.array([0.5, 0.3, 0.2]), np.array([2.0, -3.0, 1.0])
KINDS = np.array(["web", "app", "shop"])


def log(size=6000, seed=0, gains=EFFECTS, pushes=(1.0, 2.0, 1.5)):
    rng = np.random.default_rng(seed)
    kind, mail, keen = (
        rng.choice(3, size, p=SHARES),
        rng.integers(2, size=size),
        rng.normal(size=size),
    )
    pro = keen + np.take(pushes, kind) * mail > 0.7
    return pd.DataFrame(
        {
            "kind": KINDS[kind],
            "encouragement": np.where(mail, "mail", "none"),
            "treatment": np.where(pro, "pro", "free"),
            "outcome": np.take(gains, kind) * pro + keen + kind,
        }
    )


def pro(differences):
    row = differences[0]
    return row["estimate"] * (1 if row["first"] == "pro" else -1), row["std_error"]


def test_the_reported_logs(shared):
    found = analyze(shared / "cases/segments.csv", segment="platform")
    figures = [pro(own["differences"]) for own in found.segments.values()] + [
        pro(found.differences)
    ]
    expected = [(-6.27984, 0.44407), (4.55090, 0.30298), (1.33634, 0.26011)]
    np.testing.assert_allclose(figures, expected, atol=6e-6)
    assert found.targeting["policy"] == {"ios": "free", "web": "pro"}
    assert (
        "'platform'"
        in analyze(shared / "cases/segments.csv", strata="platform").checks[0]["message"]
    )

    held = analyze(shared / "cases/dominated.csv")
    assert (held.verdict, held.checks[0]["name"]) == ("check-data", "effect-differs")
    found = analyze(shared / "cases/dominated.csv", segment="usage")
    rows = [own["differences"][0] for own in found.segments.values()] + [found.differences[0]]
    assert {(row["first"], row["second"]) for row in rows} == {("plus", "basic")}
    expected = [(0.69818, 0.35477), (0.90061, 0.33594), (0.79930, 0.24430)]
    np.testing.assert_allclose([(r["estimate"], r["std_error"]) for r in rows], expected, atol=6e-6)


@pytest.mark.parametrize(
    "flags", [{}, {"weight": "w", "covariate": "c", "period": "p"}, {"dose": True}]
)
def test_everyone_is_the_mean_of_the_segments_own_analyses(flags):
    rng = np.random.default_rng(0)
    frame = log().assign(w=rng.uniform(1, 3, 6000), c=rng.normal(size=6000), p=np.arange(6000) % 3)
    frame.loc[frame.kind == "shop", "p"] = 0  # Only this segment keeps the outcome's level.
    if "dose" in flags:
        frame["treatment"] = (frame.treatment == "pro") * frame.kind.str.len() * frame.w

    def effect(found):
        return (
            (found.dose["estimate"], found.dose["std_error"])
            if found.dose
            else pro(found.differences)
        )

    weights = frame.w if "weight" in flags else pd.Series(1.0, frame.index)
    shares = weights.groupby(frame.kind).sum() / weights.sum()
    each = pd.DataFrame({k: effect(analyze(rows, **flags)) for k, rows in frame.groupby("kind")}).T
    mean = shares @ each[0]
    from_shares = ((weights * (frame.kind.map(each[0]) - mean)) ** 2).sum() / weights.sum() ** 2
    found = analyze(frame, segment="kind", **flags)
    assert effect(found) == pytest.approx((mean, np.sqrt(shares**2 @ each[1] ** 2 + from_shares)))
    assert [own["share"] for own in found.segments.values()] == pytest.approx(shares.tolist())


def test_intervals_for_everyone_cover_at_their_level():
    ends = [
        analyze(log(900, seed, 3 * EFFECTS), segment="kind", final=True, delta=0.3)
        for seed in range(150)
    ]
    low, high = np.transpose([found.treatments["pro"]["interval"] for found in ends])
    assert 0.6 < np.mean((low < 3 * SHARES @ EFFECTS) & (high > 3 * SHARES @ EFFECTS)) < 0.83


def test_the_segments_share_delta_and_targeting_adds_their_gains():
    frame = log()
    found, alone = (
        analyze(frame, segment="kind"),
        analyze(frame[frame.kind == "app"], delta=0.1 / 3),
    )
    app = found.segments["app"]
    assert (found.leader, app["leader"], app["verdict"]) == ("pro", "free", "winner")
    assert app["differences"][0]["interval"] == pytest.approx(alone.differences[0]["interval"])
    low, high = found.targeting["interval"]
    assert low < 0.3 * 3 < high < 1.1
    assert "'free' for 'app' in place of 'pro'" in found.targeting["advice"]
    lowest = analyze(frame, segment="kind", minimize=True).targeting
    assert lowest["estimate"] == pytest.approx(-0.3 * 3, abs=0.15)  # `pro` for the app's users.


def test_no_segment_is_dropped_in_silence(tmp_path):
    frame = log(pushes=(1, 2, 0))
    found = analyze(frame, segment="kind")
    assert (found.verdict, found.differences[0]["interval"][1]) == ("weak-instruments", np.inf)
    assert "too hard to move" in found.segments["shop"]["remark"]
    assert "'shop'" in found.reason

    frame = log().assign(kind=lambda f: f.kind.mask(f.index < 300).mask(f.index < 1, "<tv>"))
    found = analyze(frame, segment="kind", next=1000, html=tmp_path / "page.html")
    assert (found.verdict, found.rows, found.leader) == ("not-identified", 6000, None)
    assert found.segments["(blank)"]["users"] == 299
    assert found.segments["<tv>"]["remark"] == "It is too small: it has only 1 user."
    assert found.segments["app"]["verdict"] == "winner"
    page = (tmp_path / "page.html").read_text()
    assert ("<tv>" not in page, "&lt;tv&gt;" in page, 'id="segments"' in page) == (True, True, True)
    with pytest.raises(InputError, match="kinds of user"):
        analyze(frame.assign(kind=frame.index % 51), segment="kind")


def test_each_segment_gets_a_split_of_its_own_and_may_lack_an_encouragement():
    rng = np.random.default_rng(0)
    kind, offer = rng.integers(2, size=9000), rng.integers(3, size=9000)
    took = rng.random(9000) < 0.2 + 0.6 * (offer == kind)
    columns = {"treatment": took, "outcome": rng.normal(0.02 * took), "kind": KINDS[kind]}
    frame = pd.DataFrame(columns).assign(encouragement=np.take(["mail", "push", "none"], offer))
    found = analyze(frame, segment="kind", next=2000)
    splits = {name: own["next"] for name, own in found.segments.items()}
    assert sum(sum(split.values()) for split in splits.values()) == sum(found.next.values()) == 2000
    assert splits["web"]["mail"] > 400 < splits["app"]["push"]
    without = frame.query("kind == 'app' or encouragement != 'push'")
    each = [pro_less(analyze(rows)) * len(rows) for _, rows in without.groupby("kind")]
    found = analyze(without, segment="kind", next=100, tolerance=0.2)
    assert (pro_less(found), found.verdict) == (pytest.approx(sum(each) / len(without)), "winner")


def pro_less(found):
    untreated, treated = found.treatments.values()
    return treated["estimate"] - untreated["estimate"]


def test_clusters_that_span_segments_get_the_largest_error_that_they_could_have():
    frame = log(gains=[1, 1, 1]).assign(village=np.arange(6000) % 200)
    found = analyze(frame, segment="kind", cluster="village")
    errors = [own["share"] * own["differences"][0]["std_error"] for own in found.segments.values()]
    assert found.differences[0]["std_error"] == pytest.approx(sum(errors), rel=1e-3)
    assert any("several segments" in note for note in found.notes)


def test_the_test_for_differing_effects_keeps_its_size_where_only_the_uptake_differs():
    def chance(seed, gains):
        rows = load(log(1500, seed, gains, pushes=(0.3, 2.5, 1)), Options())[0]
        return p_value(*effects._differences(rows, rows.spares["kind"]))

    chances = np.array([chance(seed, [2, 2, 2]) for seed in range(150)])
    assert 0.08 < np.mean(chances < 0.2) < 0.28
    assert chance(0, [2, 0, 2]) < 1e-3


def test_a_column_that_the_encouragement_moves_is_not_offered_as_a_segment():
    frame = log(gains=[1, 1, 1])
    assert analyze(frame.assign(happy=frame.outcome > 1.5)).checks == []
    for column, is_remarked in ("happy", True), ("kind", False):
        found = analyze(frame.assign(happy=frame.outcome > 1.5), segment=column)
        assert (found.checks_run["later-column"] == "failed") == is_remarked
    later = frame.assign(period=frame.index // 1000).eval(
        "outcome = outcome + period * (treatment == 'pro')"
    )
    found = analyze(later)
    assert (found.verdict, "may not last" in found.checks[0]["message"]) == ("winner", True)


def test_costs_give_the_cheapest_split_and_stand_beside_the_gain(experiment):
    frame = experiment(20_000)
    found = analyze(frame, next=1000, costs="mail=9,none=1")
    assert found.next["none"] / found.next["mail"] == pytest.approx(3, rel=0.05)
    assert found.next_cost == 9 * found.next["mail"] + found.next["none"]
    rollout = found.rollout
    assert (rollout["encouragement"], rollout["best_after_costs"]) == ("mail", "none")
    assert (rollout["differences"][0]["cost"], "It costs 8 more per user" in rollout["advice"]) == (
        8,
        True,
    )
    assert analyze(frame, costs={"mail": 0.1, "none": 0}).rollout["best_after_costs"] == "mail"
    with pytest.raises(InputError, match="no cost for 'none'"):
        analyze(frame, costs="mail=1")


def test_a_plan_gives_a_budget_and_allows_for_a_pilots_segments():
    guess = {"uptake": "mail=0.6,none=0.2", "sd": 1, "effect": 0.02, "trials": 100}
    found = plan(**guess, costs="mail=25,none=1")
    assert found.first_split["mail"] == pytest.approx(1 / 6, abs=0.005)
    assert found.even["cost"]["median"] == pytest.approx(
        13 * found.even["users"]["median"], rel=0.01
    )
    assert found.steered["cost"]["median"] < found.even["cost"]["median"]
    assert "budget" in found.reason
    assert "segments" in plan(log(), effect=0.5, segment="kind", trials=10).notes[0]
    with pytest.raises(InputError, match="from a pilot log"):
        plan("CPETLB-Segments-v0")


def test_memory_grows_no_faster_than_the_segments():
    def peak(segments, treatments=8):
        rng, size = np.random.default_rng(0), 1000 * segments
        offer, kind = rng.integers(treatments + 1, size=size), np.arange(size) % segments
        took = np.where(rng.random(size) < 0.9, offer, rng.integers(treatments, size=size))
        table = {"encouragement": offer, "treatment": took % treatments, "kind": kind}
        table["outcome"] = 5 * table["treatment"] + rng.normal(size=size)
        tracemalloc.start()
        try:
            assert analyze(table, segment="kind", next=1000).verdict == "winner"
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    analyze(log(900), segment="kind", next=10)  # The first call also imports.
    assert peak(50) < 5.5 * peak(10)


def test_too_many_strata_are_blamed_on_the_columns_that_make_them(monkeypatch):
    monkeypatch.setattr("evaluation.analysis.fit.regression.MAX_STRATA", 20)
    with pytest.raises(InputError, match="the columns 'town', 'kind' have 30 combinations"):
        analyze(log().assign(town=np.arange(6000) % 10), strata="town", segment="kind")
