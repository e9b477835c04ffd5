"""Periods, strata, covariates, clusters and weights, against linearmodels and closed forms."""

import itertools
import json
import math

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS, IVGMM
from scipy import stats

from cpet_gym.files import read_log
from cpet_gym.support.errors import InputError, NotIdentifiedError
from evaluation.analysis import analyze
from evaluation.analysis.fit import regression, sandwich

OPTIONS = {
    "period": "week",
    "strata": "site",
    "covariate": ["before", "device"],
    "cluster": "village",
    "weight": "w",
}


def design(seed, size=600, arms=5, d=3):
    rng = np.random.default_rng(seed)
    week, site, village = (rng.integers(n, size=size) for n in (3, 2, 40))
    z = (rng.integers(arms, size=size) + week * (rng.random(size) < 0.3)) % arms
    keen, before = rng.normal(size=(2, size))
    x = (2 * np.eye(d)[z % d] + rng.normal(size=(size, d)) + np.outer(keen, range(d))).argmax(1)
    y = 0.5 * x + keen * (1 + week) + before + site + np.sin(village) + 100
    columns = {"encouragement": z, "treatment": x, "outcome": y, "week": week, "site": site}
    columns |= {"village": village, "before": before, "w": rng.lognormal(0, 0.5, size)}
    return pd.DataFrame(columns | {"device": rng.choice(["ios", "web", "tv"], size)})


def by_linearmodels(frame, options, treatment="treatment", model=IV2SLS):
    groups = [options[role] for role in ("period", "strata") if role in options]
    effects = frame.groupby(groups).ngroup() if groups else pd.Series(0, frame.index)
    exogenous = pd.get_dummies(effects, prefix="g", dtype=float)
    if "covariate" in options:
        exogenous = exogenous.join(
            pd.get_dummies(frame[options["covariate"]], drop_first=True, dtype=float)
        )
    x, z = (
        pd.get_dummies(frame[name], prefix=prefix, drop_first=True, dtype=float)
        for name, prefix in ((treatment, "x"), ("encouragement", "z"))
    )
    weights = frame.w if "weight" in options else None
    errors = {"cov_type": "clustered", "clusters": frame.village} if "cluster" in options else {}
    fitted = model(frame.outcome, exogenous, x, z, weights=weights).fit(debiased=False, **errors)
    return fitted, x.columns


def assert_agrees(rows, fitted, names):
    values, covariance = (
        np.append(0, fitted.params[names]),
        np.pad(fitted.cov.loc[names, names], (1, 0)),
    )
    assert rows
    for row in rows:
        contrast = np.eye(len(values))[int(row["first"])] - np.eye(len(values))[int(row["second"])]
        assert row["estimate"] == pytest.approx(contrast @ values, rel=1e-8)
        assert row["std_error"] ** 2 == pytest.approx(contrast @ covariance @ contrast, rel=1e-8)


CHOICES = [*itertools.combinations(OPTIONS, 1), *itertools.combinations(OPTIONS, 4), tuple(OPTIONS)]


@pytest.mark.parametrize(("seed", "roles"), [*enumerate(CHOICES)], ids=str)
def test_random_designs_agree_with_linearmodels(seed, roles):
    frame, options = design(seed, d=3 + seed % 3), {role: OPTIONS[role] for role in roles}
    found = analyze(frame, **options)
    assert_agrees(found.differences, *by_linearmodels(frame, options))
    assert_agrees(found.rollout["differences"], *by_linearmodels(frame, options, "encouragement"))
    assert found.relative_to == ("0" if {"period", "strata"} & {*roles} else None)


def test_real_studies_match_the_reference_from_their_own_files(shared, cpet):
    reference = json.loads((shared / "reference/adjusted.json").read_text())
    del reference["method"]
    names = {"covariates": "covariate", "weights": "weight"}
    for file, expected in ((file, row) for file, rows in reference.items() for row in rows):
        flags = [
            f"--{names.get(key, key)}={column}"
            for key, columns in expected.items()
            if key not in ("rows", "estimate", "std_error")
            for column in np.atleast_1d(columns)
        ]
        found = json.loads(cpet("analyze", shared / "trials" / file, *flags, "--json")[1])
        (row,) = found["differences"]
        sign = 1 if row["first"] == "1" else -1
        assert found["rows"] == expected["rows"]
        assert sign * row["estimate"] == pytest.approx(expected["estimate"], rel=1e-10)
        assert row["std_error"] == pytest.approx(expected["std_error"], rel=1e-10)


def test_hansens_test_agrees_with_linearmodels():
    frame, options = design(0, 2000), {"period": "week", "covariate": ["before"]}
    theirs = by_linearmodels(frame, options, model=IVGMM)[0].j_stat
    ours = analyze(frame, **options).over_identification
    assert (ours["statistic"], ours["df"]) == (pytest.approx(theirs.stat, rel=1e-6), theirs.df)


def test_the_strength_of_one_instrument_is_its_robust_wald_statistic():
    frame, options = design(0, arms=2, d=2), OPTIONS
    first, (name,) = by_linearmodels(
        frame.assign(outcome=frame.treatment), options, "encouragement"
    )
    assert analyze(frame, **options).strength["statistic"] == pytest.approx(first.tstats[name] ** 2)


def figures(analysis):
    rows = [*analysis.differences, *analysis.treatments.values(), *analysis.rollout["differences"]]
    return np.array([[row["estimate"], row["std_error"], *row["interval"]] for row in rows])


@pytest.mark.parametrize("roles", [("period",), ("period", "weight"), tuple(OPTIONS)], ids=str)
def test_counts_order_blocks_and_units_do_not_matter(roles, monkeypatch):
    options, frame = {role: OPTIONS[role] for role in roles}, design(1, d=2, arms=3)
    frame["count"] = np.arange(len(frame)) % 3 + 1
    clean = figures(analyze(frame.loc[frame.index.repeat(frame.pop("count"))], **options))
    frame["count"] = np.arange(len(frame)) % 3 + 1
    assert np.isfinite(clean).all()
    monkeypatch.setattr(regression, "BLOCK_ENTRIES", 1000)
    monkeypatch.setattr(sandwich, "BLOCK_ENTRIES", 1000)
    frame = frame.sample(frac=1, random_state=0).eval("w = w * 1e9").eval("before = before + 1e5")
    assert figures(analyze(frame, **options)) == pytest.approx(clean, rel=1e-7)


def test_a_cluster_larger_than_a_block_is_summed_whole(monkeypatch):
    frame = design(2).eval("village = village % 4")
    whole = figures(analyze(frame, **OPTIONS, final=True, delta=0.5))
    monkeypatch.setattr(sandwich, "BLOCK_ENTRIES", 1)
    assert figures(analyze(frame, **OPTIONS, final=True, delta=0.5)) == pytest.approx(whole)


def test_clusters_of_one_row_change_nothing():
    frame, options = design(3, 2000).assign(village=range(2000)), dict(OPTIONS)
    clustered = figures(analyze(frame, **options))
    del options["cluster"]
    assert figures(analyze(frame, **options)) == pytest.approx(clustered)


def test_whole_clusters_get_students_interval_for_their_means():
    means = np.array([3.0, 7, 4, 9, 1, 0, 5, 2])
    village = np.arange(8).repeat(30)
    y = means[village] + np.tile([-0.1, 0.1], 120)
    found = analyze(
        encouragement=village < 4, treatment="", outcome=y, cluster=village, final=True, delta=0.05
    )
    exact = stats.ttest_ind(means[:4], means[4:]).confidence_interval(0.95)
    assert found.differences[0]["interval"] == pytest.approx([*exact])
    assert found.clusters == 8


def test_matched_pairs_get_the_paired_interval():
    y = np.random.default_rng(0).normal(size=(12, 2)) + np.array([0, 1])
    pair, z = (index.ravel() for index in np.indices(y.shape))
    found = analyze(encouragement=z, treatment="", outcome=y.ravel(), strata=pair, final=True)
    exact = stats.ttest_rel(y[:, 1], y[:, 0]).confidence_interval(0.9)
    assert found.differences[0]["interval"] == pytest.approx([*exact], rel=0.01)


def test_an_intervals_ends_are_where_the_anderson_rubin_test_starts_to_reject():
    frame = design(4, 4000, arms=2, d=2)
    options = {"period": "week", "weight": "w"}
    row = analyze(frame, **options, final=True).differences[0]
    took = frame.treatment == int(row["first"])
    for end in row["interval"]:
        left = frame.assign(outcome=frame.outcome - end * took)
        fitted, (name,) = by_linearmodels(left, options, "encouragement")
        assert abs(fitted.tstats[name]) == pytest.approx(stats.norm.isf(0.05), rel=0.004)


@pytest.mark.parametrize("options", [{}, {"cluster": [0, 1]}, {"weight": [1, 2]}], ids=str)
def test_one_user_or_cluster_says_nothing_of_the_variance(options):
    found = analyze(encouragement=[*"ab"], treatment=[*"xy"], outcome=[1, 2], **options)
    assert found.differences[0]["interval"] == [-math.inf, math.inf]
    assert (found.verdict, "too few" in found.reason) == ("continue", True)


def test_a_tie_without_noise_has_no_winner(experiment):
    frame = experiment().assign(period=np.arange(3000) % 3).eval("outcome = 0.1 * period + 0.7")
    assert analyze(frame).verdict == "continue"


def test_values_are_relative_to_the_control_where_the_level_is_absorbed(experiment):
    frame = experiment().replace({"free": "none", "pro": "a plan"})
    found = analyze(frame.assign(batch=np.arange(3000) % 2))
    assert (found.relative_to, found.itt_relative_to) == ("none", "none")
    assert found.treatments["none"]["interval"] == [0, 0]
    assert found.treatments["a plan"]["estimate"] == found.differences[0]["estimate"]
    assert "a plan instead of none" in repr(found)
    assert analyze(frame.assign(batch=1)).treatments == analyze(frame).treatments


def test_a_covariate_keeps_the_level_and_its_blank_rows(experiment):
    frame = experiment()
    frame["before"] = np.random.default_rng(1).normal(50, 3, 3000)
    frame["outcome"] += frame.before
    frame.loc[:99, "before"] = None
    found = analyze(frame, covariate="before")
    assert (found.rows, found.treatments["free"]["estimate"]) == (3000, pytest.approx(60, abs=0.2))
    assert "blank in 100 rows" in " ".join(found.notes)
    assert found.differences[0]["std_error"] < 0.5 * analyze(frame).differences[0]["std_error"]


def test_covariates_that_say_nothing_new_change_nothing():
    frame = (
        design(5).eval("twice = 2 * before").eval("weekly = week * 0.1").assign(flat=3.3, no=None)
    )
    clean = figures(analyze(frame, period="week", covariate="before"))
    names = ["before", "twice", "weekly", "flat", "no"]
    assert figures(analyze(frame, period="week", covariate=names)) == pytest.approx(clean)


def test_columns_may_be_arrays():
    frame = design(6)
    main = {name: frame[name].to_numpy() for name in ("encouragement", "treatment", "outcome")}
    clean = figures(analyze(frame, **OPTIONS))
    for covariate in frame[["before", "device"]], [frame.before, frame.device.tolist()]:
        found = analyze(
            **main,
            **{"period": frame.week, "strata": frame.site.tolist(), "covariate": covariate},
            **{"cluster": frame.village.to_numpy(), "weight": frame.w},
        )
        assert figures(found) == pytest.approx(clean)


@pytest.mark.parametrize("role", ["period", "covariate"])
def test_encouragements_that_never_ran_side_by_side_are_not_compared(role, experiment):
    frame = experiment()
    frame["week"] = (frame.encouragement == "mail") * 0.3
    with pytest.raises(NotIdentifiedError, match="once 'week' is allowed for") as caught:
        analyze(frame, **{role: "week"})
    assert (caught.value.analysis.rollout, caught.value.analysis.differences) == (None, [])
    json.dumps(caught.value.analysis.summary(), allow_nan=False)


def test_an_encouragement_that_only_ran_alone_gets_no_mean(experiment):
    alone = experiment(500).assign(encouragement="alone", period=2)
    found = analyze(pd.concat([experiment().assign(period=1), alone]))
    assert found.encouragements["alone"]["mean"] is None
    assert found.differences[0]["estimate"] == pytest.approx(
        analyze(experiment()).differences[0]["estimate"]
    )
    assert "'alone' cannot be compared" in repr(found)


def test_limits_are_refused_by_name(monkeypatch):
    frame = design(0).assign(name=[f"n{i}" for i in range(600)])
    with pytest.raises(InputError, match=r"covariate column 'name' passes the limit .* --strata"):
        analyze(frame, covariate="name")
    monkeypatch.setattr(regression, "MAX_STRATA", 100)
    with pytest.raises(InputError, match=r"have 1\d\d combinations; the limit is 100"):
        analyze(frame, strata=["village", "week"])
    monkeypatch.setattr(regression, "MAX_COVARIATES", 2)
    with pytest.raises(InputError, match="need 3 slopes"):
        analyze(frame, covariate=["before", "device"])


def test_a_log_of_cells_refuses_what_needs_rows():
    with pytest.raises(InputError, match="so cluster cannot apply"):
        analyze(read_log(design(0)), cluster="village")
