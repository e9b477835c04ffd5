import json
import math
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS, IVGMM

import agents
from cpet_gym import Problem, instances
from cpet_gym.files import read_log
from cpet_gym.support.errors import InputError, NotIdentifiedError
from evaluation.analysis import analyze

LOGS = ["newhaven", "star_1_to_3", "star_k_to_1", "thornton"]


def rows_of(instance, counts, rng):
    blocks = [instance.noise.draw(rng, z, n) for z, n in enumerate(counts) if n]
    rows = np.vstack(blocks)
    z = np.arange(len(counts)).repeat(counts)
    return {"encouragement": z, "treatment": rows[:, :-1].argmax(axis=1), "outcome": rows[:, -1]}


def simulated(counts=(3000,) * 3, seed=0, **arguments):
    instance = instances.compliance(**arguments)
    return pd.DataFrame(rows_of(instance, counts, np.random.default_rng(seed)))


def column(analysis, key):
    return np.array([row[key] for row in analysis.treatments.values()])


def fitted(model, frame):
    x, z = (pd.get_dummies(frame[c].astype(str), c, dtype=float) for c in frame.columns[1::-1])
    return model(frame.outcome, None, x, z).fit(cov_type="robust", debiased=False)


SPARE = {"gamma": [[0.9, 0.1], [0.6, 0.4], [0.5, 0.5], [0.2, 0.8]], "theta": [1, 0], "bias": [0, 3]}


@pytest.mark.parametrize("name", LOGS)
def test_real_logs_match_the_reference(name, shared, cpet):
    expected = json.loads((shared / "reference/trials.json").read_text())["trials"][name]
    status, out, err = cpet("analyze", shared / f"trials/{name}.csv", "--json", "--next", 500)
    found = json.loads(out)
    assert (status, err, found["rows"], found["dropped"]) == (0, "", expected["rows"], 0)
    for ours, theirs in [("estimate", "iv"), ("std_error", "iv_se_hc0"), ("naive", "naive")]:
        values = {label: row[ours] for label, row in found["treatments"].items()}
        assert values == pytest.approx(expected[theirs], rel=1e-9)
    means = {label: row["mean"] for label, row in found["encouragements"].items()}
    assert means == pytest.approx(expected["itt"], rel=1e-9)
    assert {k: row["took"] for k, row in found["encouragements"].items()} == expected["crosstab"]
    for row in found["differences"]:
        pair = expected["pairwise"].get(f"{row['first']} - {row['second']}")
        pair = pair or expected["pairwise"][f"{row['second']} - {row['first']}"]
        assert row["estimate"] == pytest.approx(abs(pair["estimate"]), rel=1e-9)
        assert row["std_error"] == pytest.approx(pair["se_hc0"], rel=1e-9)
    assert found["strength"]["statistic"] == pytest.approx(expected["rank_test_ivmodels"]["stat"])
    assert sum(found["next"].values()) == 500


def test_new_haven_leads_with_visited_against_the_naive_pick(shared):
    found = analyze(shared / "trials/newhaven.csv")
    assert (found.leader, found.naive_leader) == ("visited", "visited_and_phoned")
    assert found.checks == []  # though only 14 users were visited and phoned
    assert "Naive means pick 'visited_and_phoned', but 2SLS picks 'visited'" in repr(found)


def test_star_from_kindergarten_cannot_tell(shared):
    found = analyze(shared / "trials/star_k_to_1.csv", next=1000)
    assert (found.verdict, sum(found.next.values())) == ("weak-instruments", 1000)
    assert found.summary()["differences"][0]["interval"] == [None, None]


def test_spare_encouragements_give_2sls_and_hansens_test():
    frame = simulated((4000, 500, 2000, 1000), **SPARE)
    found, theirs = analyze(frame), fitted(IV2SLS, frame)
    assert column(found, "estimate") == pytest.approx(theirs.params.to_numpy(), rel=1e-9)
    assert column(found, "std_error") == pytest.approx(theirs.std_errors.to_numpy(), rel=1e-9)
    test = fitted(IVGMM, frame).j_stat
    assert found.over_identification["statistic"] == pytest.approx(test.stat, rel=0.01)
    assert found.over_identification["df"] == test.df == 2
    assert analyze(simulated()).over_identification is None


def test_an_encouragement_with_an_effect_of_its_own_is_flagged():
    frame = simulated((2000,) * 4, **SPARE)
    assert analyze(frame).checks_run["arms-disagree"] == "passed"
    frame.loc[frame.encouragement == 1, "outcome"] += 0.4
    assert analyze(frame).checks_run["arms-disagree"] == "failed"


def test_a_lead_that_comes_from_a_misspelt_encouragement_is_no_win(root):
    frame = pd.read_csv(root / "examples/simulated_trial.csv")
    assert analyze(frame).leader == "plus"
    frame.loc[6, "encouragement"] = "try_pluss"
    found = analyze(frame)
    assert (found.leader, found.verdict) == ("basic", "continue")
    assert "Check the labels" in found.reason


def test_intent_to_treat_is_called_out_only_when_it_disagrees():
    instance = instances.membership(theta=(1, -0.95, 0, 0.45, 0.9, 0.9))
    found = analyze(rows_of(instance, [40_000] * 6, np.random.default_rng(0)))
    assert found.leader == "0"
    assert any(f"Intent to treat picks {found.itt_leader!r}" in note for note in found.notes)
    assert analyze(simulated(bias=[0, 0, 0])).notes == []


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_rank_is_tested_jointly_at_any_scale(scale):
    table = [[0.46, 0.44, 0.1], [0.455, 0.445, 0.1], [0.05, 0.05, 0.9]]
    frame = simulated((5000,) * 3, gamma=table)
    for treatment in range(3):
        took = (frame.treatment == treatment).groupby(frame.encouragement)
        assert 5000 * took.mean().var() / took.var().mean() > 1000  # its own first-stage F
    found = analyze(frame.assign(outcome=frame.outcome * scale))
    assert found.verdict == "weak-instruments"
    assert found.differences[0]["interval"] == [-math.inf, math.inf]


def test_one_sided_non_compliance_has_finite_errors_and_intervals():
    frame = simulated((2000, 2000), gamma=[[1, 0], [0.6, 0.4]], theta=[0, 1], bias=[0, -2])
    found = analyze(frame)
    errors = fitted(IV2SLS, frame).std_errors.to_numpy()
    assert column(found, "std_error") == pytest.approx(errors, rel=1e-9)
    low, high = found.differences[0]["interval"]
    assert (found.verdict, found.leader, found.naive_leader) == ("winner", "1", "0")
    assert 0 < low < 1 < high < 2


def test_perfect_compliance_gives_plain_means():
    frame = simulated(gamma=np.eye(3))
    found, groups = analyze(frame), frame.groupby("treatment").outcome
    assert column(found, "estimate") == pytest.approx(groups.mean().to_numpy(), rel=1e-12)
    assert column(found, "std_error") == pytest.approx(groups.std(ddof=0) / math.sqrt(3000))
    assert found.summary()["strength"] == {"statistic": None, "df": 1, "p_value": 0, "weak": False}
    assert "perfect" in repr(found)


@pytest.mark.parametrize(
    ("z", "x", "message"),
    [
        ("aabb", "pqpq", "first stage is exactly zero"),
        ("aabb", "pqrq", r"fewer encouragements \(2\) than treatments \(3\)"),
        ("aabb", "pppp", "nothing to compare"),
    ],
)
def test_a_log_that_identifies_nothing_is_refused_by_name(z, x, message):
    error = InputError if x == "pppp" else NotIdentifiedError
    with pytest.raises(error, match=message):
        analyze(encouragement=list(z), treatment=list(x), outcome=[1, 2, 3, 5])


def test_a_huge_offset_moves_no_difference():
    frame = simulated()
    frame["outcome"] = (frame.outcome * 64).round() / 64  # so that the shift itself is exact
    plain, shifted = (
        analyze(frame, next=99),
        analyze(frame.eval("outcome = outcome + 1e12"), next=99),
    )
    for ours, theirs in zip(shifted.differences, plain.differences, strict=True):
        for key in ("estimate", "std_error", "interval"):
            assert ours[key] == pytest.approx(theirs[key], rel=1e-9)
    assert (shifted.verdict, shifted.next) == (plain.verdict, plain.next)
    assert "1,000,000,000,000.5" in repr(shifted)


@pytest.mark.parametrize("users", [1, 10**5])
@pytest.mark.parametrize("value", [0, 0.1, 1e12 + 0.1])
def test_a_constant_outcome_has_no_winner(value, users, tmp_path):
    found = analyze(simulated().assign(outcome=value, count=users), next=30, tolerance=0.1)
    assert (found.leader, found.verdict, found.notes) == (None, "continue", [])
    assert column(found, "std_error").tolist() == [0, 0, 0]
    assert "same outcome" in repr(found)
    if users == 1:
        found.plot(tmp_path / "flat.png")


def test_blank_labels_are_counted_and_every_arm_is_named(tmp_path, cpet):
    frame = simulated().astype({"encouragement": str, "treatment": str})
    frame.loc[:4, "encouragement"], frame.loc[7:8, "treatment"], frame.loc[9, "outcome"] = (
        " ",
        "",
        None,
    )
    frame.to_csv(tmp_path / "log.csv", index=False)
    found = json.loads(cpet("analyze", tmp_path / "log.csv", "--json", "--next", 1)[1])
    assert (found["rows"], found["dropped"]) == (8992, 8)
    assert [*found["treatments"]] == [*found["next"]] == [*found["encouragements"]] == [*"012"]
    assert "8 more left out" in cpet("analyze", tmp_path / "log.csv")[1]


def test_order_form_and_spelling_of_the_rows_do_not_matter(tmp_path):
    frame = simulated(outcome="binary")
    clean = analyze(frame, next=100)
    frame.to_parquet(tmp_path / "log.parquet")
    counted = frame.value_counts().reset_index(name="n")
    counted.to_excel(tmp_path / "log.xlsx", index=False)
    for found in (
        analyze(frame.sample(frac=1, random_state=0), next=100),
        analyze(tmp_path / "log.parquet", next=100),
        analyze(tmp_path / "log.xlsx", count="n", next=100),
        analyze(read_log(frame), next=100),
        analyze(
            frame.set_axis([*"zxy"], axis=1),
            encouragement="z",
            treatment="x",
            outcome="y",
            next=100,
        ),
        analyze(**{name: frame[name].to_numpy() for name in frame}, next=100),
        analyze(frame.assign(treatment=frame.treatment.map(dict(enumerate("abc")))), next=100),
    ):
        for key in ("estimate", "std_error", "interval", "naive"):
            assert column(found, key) == pytest.approx(column(clean, key), rel=1e-10)
        assert (found.verdict, found.next) == (clean.verdict, clean.next)


def test_minimizing_mirrors_the_negated_outcome():
    frame = simulated(theta=[0.9, 0.5, 0.1]).eval("outcome = outcome + 100")
    low, high = (
        analyze(frame, minimize=True, next=50),
        analyze(frame.eval("outcome = -outcome"), next=50),
    )
    assert (low.leader, low.verdict, low.next) == ("2", "winner", high.next)
    assert column(low, "interval") == pytest.approx(-column(high, "interval")[:, ::-1])
    assert max(low.leads()["0"]["interval"]) < 0


def test_a_tolerance_ends_a_tie():
    frame = simulated(theta=[1, 1, 0])
    assert analyze(frame).verdict == "continue"
    assert "is within 0.2 of the best" in analyze(frame, tolerance=0.2).reason


def test_a_small_log_waits_for_the_burn_in():
    frame = simulated((40, 40), gamma=[[0.9, 0.1], [0.1, 0.9]], theta=[5, 0])
    found = analyze(frame, next=100)
    assert (found.verdict, found.next) == ("continue", {"0": 50, "1": 50})
    assert re.search(
        r"burn-in needs 6\d\d more, under '0' and '1' of 'encouragement'", found.reason
    )
    assert analyze(frame, burn_in=40).verdict == "winner"


def test_the_next_batch_is_drawn_from_the_agents_design():
    frame = simulated((4000, 9000, 3000), theta=[0.5, 0.45, 0])
    agent = agents.make("track-iv")
    agent.reset(Problem(np.eye(3), np.eye(3)), np.random.default_rng(0))
    agent.update(read_log(frame).batch())
    split = analyze(frame, next=10_000, min_share=0).next.values()
    assert list(split) == pytest.approx(10_000 * agent.evidence.shares(), abs=100)


def test_many_treatments_list_only_the_leaders_differences(tmp_path):
    table = 0.8 * np.eye(40) + 0.005
    found = analyze(simulated([100] * 40, gamma=table, theta=np.arange(40.0)))
    assert len(found.differences) == len(found.leads()) == 39
    assert "most taken" in repr(found)
    found.plot(tmp_path / "many.png")


def test_labels_stay_text_in_the_terminal_and_the_picture(tmp_path, cpet):
    names = ["[bold]$x^$", "<b>&</b>", "\x1b[31mred"]
    frame = simulated()
    frame["treatment"] = frame.treatment.map(dict(enumerate(names)))
    frame.to_csv(tmp_path / "log.csv", index=False)
    status, out, _ = cpet("analyze", tmp_path / "log.csv", "--plot", tmp_path / "plot.svg")
    assert status == 0
    assert "\x1b" not in out
    assert all(name in out for name in names[:2])
    assert ElementTree.parse(tmp_path / "plot.svg").getroot().tag.endswith("svg")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--delta", 1], "delta"),
        (["--next", -1], "next"),
        (["--tolerance", "nan"], "tolerance"),
        (["--outcome", "outcom"], "outcom"),
        (["--plot", "picture.docx"], ".png"),
        (["--plot", "no/such/folder.png"], "cannot write"),
    ],
)
def test_bad_flags_get_one_message(flags, message, log_file, cpet):
    status, out, err = cpet("analyze", log_file, *flags)
    assert (status, out, err.count("error:")) == (2, "", 1)
    assert message in err


def test_the_picture_never_overwrites_the_log(log_file, tmp_path, cpet):
    (log := tmp_path / "log").write_bytes(log_file.read_bytes())
    assert cpet("analyze", log, "--plot", log)[0] == 2
    assert log.read_bytes() == log_file.read_bytes()


def test_arrays_need_all_three_columns():
    with pytest.raises(InputError, match="outcome is not an array"):
        analyze(encouragement=[0, 1], treatment=[0, 1])


@pytest.mark.parametrize("column", ["treatment", "outcome"])
def test_an_arm_with_no_complete_row_is_named(log_file, column):
    frame = pd.read_csv(log_file)
    assert not any("left out" in note for note in analyze(frame).notes)
    frame.loc[frame.encouragement == "banner", column] = None
    assert "The encouragement 'banner' is left out whole" in analyze(frame).notes[0]
    with pytest.raises(NotIdentifiedError, match="'banner' is left out whole"):
        analyze(frame[frame.encouragement != "none"])
