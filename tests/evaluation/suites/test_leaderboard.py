import io
from dataclasses import replace

import numpy as np
import pytest
from rich.console import Console
from scipy import stats

from agents.paper import CPEG
from cpet_gym.support.errors import NotApplicableError
from evaluation import Result, Results, Trial, benchmark, leaderboard
from evaluation.running import loop
from evaluation.scores.records import Settings
from evaluation.scores.statistics import geometric_mean, mean_interval
from evaluation.suites import read_suite
from evaluation.suites.tables import board_tables

TRIAL = Trial(0, 0, 0, True, True, 100, 1, 0.0, None, 50.0, (100,), ((100, True),))
RIGHT = [replace(TRIAL, number=number) for number in range(100)]
WRONG = [replace(trial, correct=False, shortfall=1.0) for trial in RIGHT]


def made_up(case, errors, trials=100, agent="a", **settings):
    outcomes = WRONG[:errors] + RIGHT[errors:trials]
    return Result(case, agent, Settings(**settings), outcomes)


def hasty(errors):
    result = made_up("x", errors)
    return replace(result, trials=[replace(trial, samples=40) for trial in result.trials])


class Guess:
    """Stops at once, and claims that any answer is within its tolerance."""

    guarantee, tolerance, done = "proved", 1e9, True

    def __init__(self, answer):
        self.answer = answer

    def reset(self, problem, rng):
        self.problem = problem

    def propose(self):
        return np.ones(self.problem.n_instruments, dtype=int)

    def update(self, batch): ...

    def recommend(self):
        return self.answer


class Dawdle(Guess):
    done = False


class Hoard(Dawdle):
    def propose(self):
        return super().propose() * 10**12


class Picky(CPEG):
    def start(self):
        if self.problem.dimension > 10:
            raise NotApplicableError("too hard")
        super().start()


class Quitter(CPEG):
    """Declines the trials that it does not like the look of, but not the first."""

    def learn(self, batch):
        if self.problem.dimension > 10 and self.rng.random() < 0.3:
            raise RuntimeError("unlucky")
        super().learn(batch)


def test_no_trick_earns_a_rank(monkeypatch):
    monkeypatch.setattr(loop, "MAX_BATCHES", 50)
    core = read_suite("core-v1")
    names = ("confounding", "crossover", "dimension")
    part = replace(core, cases=tuple(case for case in core.cases if case.name in names))
    agents = {"guess": Guess(1), "dawdle": Dawdle(1), "hoard": Hoard(1), "picky": Picky}
    agents |= {"quitter": Quitter, "oracle": "oracle", "cpeg": "cpeg", "track-iv": "track-iv"}
    board = leaderboard(benchmark(part, agents, 6))
    assert {row["agent"]: row["rank"] or row["flag"] for row in board} == {
        "track-iv": 1,
        "cpeg": 2,
        "oracle": "oracle",
        "guess": "errors",
        "dawdle": "failed",
        "hoard": "not-stopped",
        "picky": "skipped",
        "quitter": "failed",
    }
    assert [row["agent"] for row in board if row["oracle"]] == ["oracle"]
    assert [row["agent"] for row in board if row["score"] is not None] == [
        *("track-iv", "cpeg", "guess", "oracle")
    ]
    lucky = leaderboard(benchmark(replace(core, cases=part.cases[:1]), Guess(1), 6))
    assert lucky[0]["flag"] == "under-floor"


def test_no_fixed_answer_does_well_on_any_board_of_core_v1():
    for row in leaderboard(benchmark("core-v1", [Guess(answer) for answer in range(4)], 3)):
        assert row["flag"] == "errors" if row["form"] == "confidence" else row["score"] <= 1 / 3


def test_the_score_is_the_geometric_mean_of_each_cases_ratio():
    costly = replace(made_up("y", 0), trials=[replace(TRIAL, samples=400)] * 100)
    tied = replace(made_up("z", 0), trials=[replace(TRIAL, floor=None, stopped=False)] * 100)
    (row,) = leaderboard([made_up("x", 0), costly, tied])
    assert (row["rank"], row["score"], row["cases"]) == (1, 4, {"x": 2, "y": 8, "z": None})
    assert row["worst"] == 8


def test_a_fixed_budget_ranks_by_the_rate_and_level_agents_share_a_rank():
    errors = {"c": 40, "a": 30, "b": 30}
    board = leaderboard([made_up("x", n, agent=name, budget=9) for name, n in errors.items()])
    assert [(row["agent"], row["rank"], row["score"]) for row in board] == [
        *(("a", 1, 0.7), ("b", 1, 0.7), ("c", 3, 0.6))
    ]


def test_a_board_marks_the_agents_that_it_cannot_tell_from_its_leader():
    errors = {"leader": 30, "close": 33, "behind": 40}
    results = Results([made_up("x", n, agent=name, budget=9) for name, n in errors.items()])
    board = leaderboard(results)
    # The last one's own interval overlaps the leader's, but it never won a trial that they split.
    assert board[2]["interval"][1] > board[0]["interval"][0]
    assert [(row["level"], row["difference"]) for row in board] == [
        *((True, None), (True, -0.03), (False, -0.1))
    ]
    assert [row[0] for row in board_tables(results)[0].rows] == ["1", "2 ≈", "3"]


def test_a_narrow_terminal_leaves_out_columns_and_breaks_no_figure():
    results = Results([made_up(c, n, agent=f"agent-{n}", budget=9) for c in "xy" for n in (3, 40)])
    lines = {}
    for width in (70, 120):
        Console(file=(out := io.StringIO()), width=width).print(*board_tables(results))
        lines[width] = out.getvalue().splitlines()
    assert len(lines[70]) == len(lines[120])
    assert ["trials" in lines[width][2] for width in lines] == [False, True]
    assert "60.0%  -37.0 pts (" in lines[70][-1]


def test_declining_a_goal_or_a_named_board_costs_no_other_rank():
    declined = {"trials": [], "not_applicable": "no"}
    goal, named = made_up("y", 0, goal="top(2)"), replace(made_up("z", 0), board="heavy tails")
    board = leaderboard([replace(named, **declined), replace(goal, **declined), made_up("x", 0)])
    assert [(row["board"], row["rank"]) for row in board] == [
        ("Fixed confidence, Γ known", 1),
        ("Fixed confidence, Γ known, goal top", None),
        ("Fixed confidence, heavy tails", None),
    ]


def test_with_a_cost_of_pulls_a_board_ranks_by_return():
    careful = made_up("x", 10, agent="careful", budget=500, pull_cost=0.001)
    quick = replace(hasty(15), agent="hasty", settings=careful.settings)
    first, second = leaderboard([careful, quick])
    assert (first["agent"], first["form"], first["mean_samples"]) == ("hasty", "return", 40)
    figures = [first["score"], first["accuracy"], second["score"], second["difference"]]
    assert figures == pytest.approx([0.81, 0.85, 0.8, -0.01])


@pytest.mark.parametrize(
    ("results", "flag"),
    [
        ([made_up("x", 15)], None),
        ([made_up("x", 16)], "errors"),
        ([made_up(case, 14) for case in "uvwxyz"], "errors"),
        ([made_up("x", 0), made_up("y", 6, delta=0.01)], "errors"),
        ([hasty(10)], None),
        ([hasty(11)], "under-floor"),
        ([made_up("x", 0, trials=1)], "too-few-trials"),
        ([replace(made_up("x", 0), planned=101)], "incomplete"),
    ],
)
def test_an_agent_is_flagged_only_on_evidence(results, flag):
    assert stats.binom.sf(15, 100, 0.1) < 0.05 < stats.binom.sf(14, 100, 0.1)
    assert leaderboard(results)[0]["flag"] == flag


def test_an_agent_that_errs_at_exactly_delta_is_seldom_flagged():
    draws = np.random.default_rng(0).binomial(50, 0.1, (600, 4)).tolist()
    boards = [[made_up(str(i), n, 50) for i, n in enumerate(errors)] for errors in draws]
    assert 0 < np.mean([leaderboard(board)[0]["rank"] is None for board in boards]) <= 0.05


def test_the_fixed_budget_interval_covers_the_mean_of_unequal_rates():
    rates = np.array([0.02, 0.1, 0.3, 0.6])
    covered = []
    for errors in np.random.default_rng(1).binomial(30, rates, (500, 4)).tolist():
        board = leaderboard([made_up(str(i), n, 30, budget=9) for i, n in enumerate(errors)])
        covered.append(board[0]["interval"][0] <= 1 - rates.mean() <= board[0]["interval"][1])
    assert 0.95 <= np.mean(covered) < 1


@pytest.mark.parametrize("cases", [1, 7])
@pytest.mark.parametrize(
    "law",
    [
        stats.expon(),
        stats.lognorm(0.6),
        # A phased agent: one more round takes four times the samples.
        stats.rv_discrete(values=([1, 4, 16], [0.2, 0.7, 0.1])),
    ],
)
def test_the_scores_interval_covers_on_skewed_and_lumpy_samples(law, cases):
    scales = 3.0 ** np.arange(cases)
    truth = law.mean() * stats.gmean(scales)
    draws = law.rvs(size=(1500, cases, 100), random_state=2) * scales[:, None]
    ends = np.array([geometric_mean(list(groups))[1] for groups in draws])
    assert 0.925 < np.mean((ends[:, 0] <= truth) & (truth <= ends[:, 1])) < 0.97
    ends = np.array([mean_interval(groups[0]) for groups in draws])
    assert 0.915 < np.mean((ends[:, 0] <= law.mean()) & (law.mean() <= ends[:, 1])) < 0.97
