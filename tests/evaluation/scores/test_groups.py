"""A group of agents has one result, whose intervals cover the members' luck and the instances'."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from cpet_gym import InputError
from evaluation import audit, benchmark, evaluate, leaderboard, load, write_report
from evaluation.scores.records import Settings, Trial
from evaluation.scores.result import Result
from evaluation.scores.results import Results

TASK = "CPETLB-JumpAroundIdentify-v0(budget=60, pulls_per_action=20)"
TRIAL = evaluate(TASK, ["round-robin"], 1)[0].trials[0]
FIELDS = {name: getattr(TRIAL, name) for name in Trial.__slots__}


def result(agent, members, right, samples=None, case="case"):
    """Made-up trials: at a budget, or with `samples` at fixed confidence."""
    taken = np.ones(len(right)) if samples is None else samples
    trials = [
        Trial(**FIELDS | {"number": n, "correct": bool(ok), "samples": size, "floor": 1.0})
        for n, (ok, size) in enumerate(zip(right, taken, strict=True))
    ]
    settings = Settings(budget=60 if samples is None else None)
    return Result("env", agent, settings, trials, case=case, members=members, planned=len(right))


def test_the_interval_is_students_over_the_members_means():
    rates = [0.5, 0.7, 0.9]
    right = [number // 3 < 100 * rates[number % 3] for number in range(300)]
    row = result("ppo", 3, right).summary()
    expected = stats.t.interval(0.95, 2, np.mean(rates), stats.sem(rates))
    assert row["member_rates"] == pytest.approx(rates)
    assert row["rate_interval"] == pytest.approx([expected[0], 1.0])


def test_members_that_agree_keep_the_interval_over_the_instances():
    right = [number // 2 % 2 for number in range(100)]
    alone, group = (result("a", size, right).summary()["rate_interval"] for size in (1, 2))
    assert alone == group


def test_one_member_alone_says_nothing_of_the_others():
    group, rival = result("a", 3, [1]), result("b", 1, [0])
    assert group.summary()["rate_interval"] == [0, 1]
    (row,) = Results([group, rival]).compare("a", "b")
    assert (row["interval"], row["better"]) == (None, None)


@pytest.mark.parametrize("sizes", [(3, 1), (5, 5), (3, 5), (2, 4)])
def test_intervals_cover_the_methods_mean_where_those_over_instances_alone_do_not(sizes):
    """Each member's skill is uniform within ±0.2 of its method's. Both meet the same instances."""
    rng, runs, trials, truth = np.random.default_rng(sum(sizes)), 300, 120, (0.7, 0.6)
    covered = np.zeros(3)
    for _ in range(runs):
        hardness, pair = rng.uniform(-0.1, 0.1, trials), []
        for name, size, mean in zip("ab", sizes, truth, strict=True):
            skills = rng.uniform(-0.2, 0.2, size) if size > 1 else [0.0]
            chances = mean + np.resize(skills, trials) + hardness
            pair.append(result(name, size, rng.random(trials) < chances))
        intervals = [
            pair[0].summary()["rate_interval"],
            Results(pair).compare("a", "b")[0]["interval"],
            replace(pair[0], members=1).summary()["rate_interval"],
        ]
        covered += [
            low <= x <= high for (low, high), x in zip(intervals, (0.7, 0.1, 0.7), strict=True)
        ]
    # At a true 95%, fewer than 275 of 300 has a chance of 0.5%.
    assert covered[:2].min() >= 275 > covered[2]


def test_a_boards_intervals_cover_members_whose_luck_is_the_same_on_every_case():
    rng, runs, covered = np.random.default_rng(0), 200, np.zeros(2)
    for _ in range(runs):
        factors, results = np.resize(rng.uniform(0.7, 1.3, 5), 30), []
        for case, ratio in (("easy", 2), ("hard", 8)):
            samples = ratio * rng.gamma(20, 1 / 20, (2, 30))
            results.append(result("group", 5, [1] * 30, samples[0] * factors, case))
            results.append(result("single", 1, [1] * 30, samples[1] / 2, case))
        row = next(row for row in leaderboard(results) if row["agent"] == "group")
        pairs = (row["interval"], 4), (row["difference_interval"], 1)
        covered += [low <= truth <= high for (low, high), truth in pairs]
    assert covered.min() >= 182


def always(action):
    return lambda observation: action


def test_members_take_turns_and_a_folder_keeps_the_group(tmp_path):
    def run(actions, trials):
        group = {"mine": [always(action) for action in actions]}
        return evaluate(TASK, group, trials, out=tmp_path)["mine"]

    assert [np.argmax(trial.pulls) for trial in run([1, 4], 3).trials] == [1, 4, 1]
    assert run([1, 4], 4).summary() == load(tmp_path)["mine"].summary()
    assert "2 members take turns" in repr(load(tmp_path))
    for changed in ([4, 1], [1, 4, 4], [1]):
        with pytest.raises(InputError, match="has changed"):
            run(changed, 5)


def test_a_groups_trials_are_its_members_own_on_workers_too():
    names = ["greedy", "round-robin"]
    results = evaluate(TASK, [names, *names], 6, jobs=2)
    turns = [results[names[number % 2]].trials[number] for number in range(6)]
    assert list(results["greedy, round-robin"].trials) == turns


def test_a_group_has_its_weakest_guarantee_and_no_member_may_misfit():
    assert evaluate(TASK, {"g": ["track-iv", "greedy"]}, 2)["g"].guarantee == "none"
    with pytest.raises(InputError, match="needs a budget"):
        evaluate("CPETLB-Compliance-v0", {"g": ["track-iv", "greedy"]}, 1)
    with pytest.raises(InputError, match="at least one member"):
        evaluate(TASK, {"g": []}, 1)


def test_a_report_holds_a_group_and_says_when_members_have_not_played(tmp_path):
    results = evaluate(TASK, {"g": ["greedy"] * 3, "single": "round-robin"}, 2, out=tmp_path)
    write_report(tmp_path)
    assert "only 2 of its 3 members" in repr(results)
    assert "only 2 of its 3 members" in (tmp_path / "report.html").read_text("utf-8")


def test_a_group_is_neither_audited_nor_ranked_on_an_audited_board():
    group = {"g": ["track-iv", "top-two"]}
    with pytest.raises(InputError, match="Audit each member"):
        audit(group, envs="two-way", trials=5)
    (row,) = leaderboard(benchmark("core", group, 4, board="confidence", case="transduction"))
    assert (row["rank"], row["flag"]) == (None, "skipped")
