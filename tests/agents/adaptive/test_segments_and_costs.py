"""`track-iv` and its rivals with segments and costs, and their floors."""

import json
import math

import gymnasium as gym
import numpy as np
import pytest

import agents
from agents import Stepper, check_agent, registry
from agents.adaptive import TrackIV
from agents.inference.intervals import Strengths
from cpet_gym import (
    CPETEnv,
    Goal,
    InputError,
    NotApplicableError,
    ProtocolError,
    families,
    instances,
)
from cpet_gym.instances.challenges import Challenge
from cpet_gym.support.literals import parse_call
from evaluation import describe, evaluate, load
from evaluation.inputs.environments import instance_of, resolve_environment
from evaluation.theory import truth
from evaluation.theory.floors import floor, segment_design

ID, TASK = "CPETLB-Segments-v0", "CPETLB-TargetingIdentify-v0"
STRONG = [[0.8, 0.2], [0.2, 0.8]]
COSTS = "0,0.1,0.1,0.5,0.5,8,8"
TWICE_KL = 2 * 0.8 * math.log(9)


def two_treatments(leads, gamma=None, **options):
    theta = np.column_stack([leads, np.zeros(len(leads))])
    return instances.segments(gamma=gamma or [STRONG] * len(leads), theta=theta, **options)


def test_the_floors_have_closed_forms_for_two_treatments():
    """A difference of two means over the uplift 0.6 has the variance `4σ² / (0.36·users)`."""
    instance, one = two_treatments([0.3, -0.1], shares=[0.75, 0.25], noise_sd=1), 4 / 0.36
    assert floor(instance, hide_gamma=True) == pytest.approx(TWICE_KL * one / 0.2**2)
    assert floor(instance, goal="each") == pytest.approx(TWICE_KL * one / 0.1**2 / 0.25)
    # With costs, (1 + 1)² becomes (√c₁ + √c₂)².
    for each in instance, instance.segments.parts[0]:
        assert floor(each, costs=[1, 49]) == pytest.approx(16 * floor(each), rel=1e-3)
        assert floor(each, costs=[0, 2]) == pytest.approx(floor(each) / 2, rel=3e-3)
    spare = instances.compliance([*STRONG, [1, 0]], [0, 1])
    assert floor(spare, costs=[0, 0, 5]) == 0


@pytest.mark.parametrize("goal", ["best", "each"])
@pytest.mark.parametrize("costs", [None, [0.5, 1, 2, 5, 20, 50]])
def test_the_design_for_segments_is_that_of_a_convex_solver(goal, costs):
    import cvxpy as cp

    instance = families.draw(Challenge("family:segments", {"segments": 3, "gap": 1}), 0)
    shares, users, total = instance.segments.shares, cp.Variable((3, 6), nonneg=True), cp.Variable()
    variances = []
    for row, part in enumerate(instance.segments.parts):
        arms = part.arms / np.sqrt(part.variances("epsilon"))[:, None]
        own = instance if goal == "best" else part
        claims = [
            (own.targets[own.best] - w) / gap
            for w, gap in zip(own.targets, own.gaps, strict=True)
            if gap
        ]
        variances.append([cp.matrix_frac(c, arms.T @ cp.diag(users[row]) @ arms) for c in claims])
    table = cp.bmat(variances)
    settled = [shares**2 @ table <= 1] if goal == "best" else [table <= 1]
    bill = cp.sum(users @ np.array(costs or [1] * 6))
    least = cp.Problem(cp.Minimize(bill), [cp.sum(users, 1) == total * shares, *settled]).solve(
        "CLARABEL"
    )
    assert segment_design(instance, True, goal, costs)[1] == pytest.approx(least, rel=0.01)


def test_it_finds_the_best_for_everyone_and_for_each_where_pooling_fails():
    results = evaluate(
        ID, ["track-iv", "track-iv(steer=False)", "sequential-halving"], 20, budget=10**5
    )
    steered, even, pooled = results.summary()
    assert (steered["identification_rate"], steered["guarantee"]) == (1, "asymptotic")
    assert (pooled["guarantee"], pooled["identification_rate"] < 0.3) == ("none", True)
    assert steered["mean_samples"] < 0.6 * even["mean_samples"]
    (each,) = evaluate(ID, ["track-iv"], 10, hide_gamma=True, goal="each")
    assert {trial.recommendation for trial in each.trials} == {(2, 1, 0)}
    assert truth.shortfall(instances.segments(), Goal("each"), (1, 1, 2)) == pytest.approx(0.4)


@pytest.mark.parametrize(
    "name", [name for name, kind in registry.built_in().items() if kind.guarantee != "none"]
)
def test_an_agent_with_a_guarantee_is_right_where_pooling_fails_or_else_declines(name):
    if registry.lookup(name).handles_segments:
        (result,) = evaluate(ID, [name], 5, delta=0.01)
        assert all(trial.stopped and trial.correct for trial in result.trials)
        return
    with pytest.raises(NotApplicableError, match="does not handle segments"):
        evaluate(ID, [name], 1)
    with pytest.raises(NotApplicableError, match="does not handle segments"):
        agents.make(name).reset(instances.segments().problem(), np.random.default_rng(0))


def test_each_segment_gets_the_encouragements_that_move_it():
    env, agent = CPETEnv(instances.segments()), agents.make("track-iv")
    env.reset(seed=0)
    agent.reset(env.instance.problem(hide_gamma=True), np.random.default_rng(0))
    while not agent.done:
        agent.update(env.pull(agent.propose()))
    assert np.sort(agent.seen.counts.argsort()[:, -2:]).tolist() == [[1, 2], [3, 4], [5, 6]]
    low, high = agent.gap_intervals.T
    assert ((low <= env.instance.gaps) & (env.instance.gaps <= high)).all()
    assert agent.estimates == pytest.approx(env.instance.values, abs=0.2)


@pytest.mark.parametrize(
    ("env", "agent", "options"),
    [
        (ID, "track-iv", {"goal": "each", "costs": COSTS, "hide_gamma": True}),
        (ID, "track-iv(tolerance=0.05)", {"goal": "each"}),
        (ID, "track-iv", {"goal": "top(2)", "budget": 4000, "checkpoints": [100, 1000]}),
        (f"{ID}(outcome='binary')", "track-iv(batches=3, horizon=90000)", {"goal": "each"}),
        (f"{ID}(drift='walk', uptake_drift=0.3)", "track-iv(horizon=200000)", {}),
        (f"{ID}(drift='weekly')", "track-iv", {"batches": 3, "budget": 50_000}),
        ("family:segments(segments=2)", "lingame", {"budget": 2000, "costs": [1, 2, 3] * 2}),
        (TASK, "greedy", {"budget": 540, "checkpoints": [52]}),
        (TASK, "round-robin", {}),
    ],
)
def test_lockstep_gives_the_trials_that_run_alone(env, agent, options):
    name, arguments = parse_call(agent)
    if name == "track-iv":
        arguments["growth"] = 0.5  # Fewer looks, each with the same steps.
    kind = type(agents.make(name))
    mine = type("Mine", (kind,), {"handles_segments": kind.handles_segments})
    both = {"ours": kind(**arguments), "mine": mine(**arguments)}
    together, alone = evaluate(env, both, 3, **options)
    assert together.trials == alone.trials
    assert all(sum(trial.pulls) == trial.samples > 0 for trial in together.trials)


@pytest.mark.parametrize(
    ("instance", "goal"),
    [
        (two_treatments([1 + 1e-8, -1], bias=[-1, 1]), "best"),
        (
            two_treatments([-0.2, 0.5], [STRONG, [[0.5001, 0.4999], [0.5, 0.5]]], bias=[-2, 2]),
            "best",
        ),
        (two_treatments([1e-8, 0.2, 0.2, 0.3], bias=[-1, 1]), "each"),
    ],
)
def test_near_ties_and_unmoved_segments_keep_to_delta(instance, goal):
    agent = "track-iv(batches=2, horizon=50000)"
    row = evaluate(instance, [agent], 600, hide_gamma=True, goal=goal).summary()[0]
    assert 0.02 < row["error_rate"] < 0.13


def test_a_segment_must_be_moved_as_clearly_as_a_two_sided_test_asks():
    """z = 3 is as rare on one side as z = 3.2 is on either."""

    def suffices(statistic):
        strengths = Strengths(np.array([900.0, statistic]), np.zeros(2), np.zeros(2, dtype=int))
        return strengths.suffice(np.array([9.0])).item()

    assert (suffices(3.18**2), suffices(3.24**2)) == (False, True)


@pytest.mark.parametrize("name", ["track-iv", "lingape", "top-two", "lingame", "frank-wolfe"])
def test_with_costs_the_trackers_spend_less_money_on_more_users(name):
    instance, costs = instances.compliance(STRONG, [0.1, 0]), np.array([1, 49])
    (thrifty,), (plain,) = (evaluate(instance, [name], 40, costs=c) for c in (costs, None))
    bills = [np.dot(trial.pulls, costs) for trial in plain.trials]
    row, pulls = thrifty.summary(), np.sum([trial.pulls for trial in thrifty.trials], axis=0)
    assert pulls[0] / pulls[1] == pytest.approx(7, rel=0.3)  # The root of the costs' ratio.
    assert row["mean_cost"] == pytest.approx(pulls @ costs / 40)
    assert row["floor_ratio"] == pytest.approx(row["mean_cost"] / floor(instance, costs=costs))
    assert row["mean_cost"] < 0.85 * np.mean(bills)


def test_a_free_encouragement_gets_about_ten_times_the_users():
    (result,) = evaluate(
        instances.compliance(STRONG, [0.05, 0]), ["track-iv"], 10, costs="z0=0,z1=3"
    )
    free, paid = np.sum([trial.pulls for trial in result.trials], axis=0)
    assert free / paid == pytest.approx(10, rel=0.2)


def test_a_users_subclass_that_knows_of_no_segments_is_pooled_only_without_a_guarantee():
    class Mine(TrackIV):
        def allocate(self, evidence, samples):
            return evidence.next_batch(samples, np.ones(7))

    class Claims(Mine):
        handles_segments = True

    class Modest(Mine):
        guarantee = "none"

    assert evaluate(ID, [Modest], 1, budget=500)[0].trials[0].samples == 500
    with pytest.raises(NotApplicableError, match="does not handle segments"):
        evaluate(ID, [Mine], 1, budget=500)
    with pytest.raises(NotApplicableError, match="does not answer the goal each"):
        evaluate(ID, [Mine], 1, goal="each")
    with pytest.raises(NotApplicableError, match="own allocate"):
        evaluate(ID, [Claims], 1)
    with pytest.raises(InputError, match="needs an environment with segments"):
        evaluate("CPETLB-Compliance-v0", ["track-iv"], 1, goal="each")


class Chooser:
    """Asks only for the first segment's users."""

    handles_segments, goals, done, answer = True, ("best", "each"), False, 0

    def reset(self, problem, rng):
        self.shape, self.done = problem.counts_shape, False

    def propose(self):
        return 1000 * (np.indices(self.shape)[0] == 0)

    def update(self, batch):
        Chooser.arrived, self.done = batch.totals, True

    def recommend(self):
        return self.answer


def test_an_agent_cannot_choose_the_segment_and_must_answer_for_each():
    evaluate(ID, [Chooser], 1)
    assert Chooser.arrived / 7000 == pytest.approx([0.3, 0.5, 0.2], abs=0.03)
    with pytest.raises(ProtocolError, match="for each of the 3 segments"):
        evaluate(ID, [Chooser], 1, goal="each")


def test_wrappers_steppers_and_sequential_agents_meet_the_segments_too():
    flipped = gym.wrappers.TransformReward(gym.make(ID), lambda reward: -reward)
    (result,) = evaluate(flipped, ["track-iv"], 1, goal="each", budget=30_000)
    assert result.trials[0].recommendation == (0, 0, 1)  # Each segment's worst.
    assert evaluate(ID, ["ucb-iv"], 1, budget=50)[0].trials[0].samples == 50

    env = gym.make(ID).unwrapped
    stepper = Stepper(agents.make("track-iv"), env.instance.problem(goal="each"), seed=0)
    observation, _ = env.reset(seed=0)
    with pytest.raises(InputError, match="needs the latest observation"):
        stepper.act()
    while not stepper.done:
        action = stepper.act(observation)
        observation = env.step(action)[0]
        stepper.observe(action, observation)
    assert stepper.recommend() == (2, 1, 0)
    check_agent("certified-iv", gym.make(ID))


@pytest.mark.parametrize(("goal", "ties"), [("best", 0), ("each", 2)])
def test_a_tie_is_made_for_everyone_or_within_segments(goal, ties):
    text = f"tie(goal='{goal}', claims={max(ties, 1)}):family:segments"
    instance = instance_of(resolve_environment(text).environment(0))
    assert sum(np.sort(part.gaps)[1] < 1e-7 for part in instance.segments.parts) == ties
    assert (np.sort(instance.gaps)[1] < 1e-7) == (goal == "best")


def test_results_with_costs_are_stored_and_a_folder_without_them_still_resumes(tmp_path, cpet):
    flags = [
        "run",
        ID,
        "--agent",
        "track-iv",
        "--trials",
        3,
        "--goal",
        "each",
        "--out",
        tmp_path / "a",
    ]
    pairs = zip(instances.segments().instrument_labels, COSTS.split(","), strict=True)
    by_label = ",".join(map("=".join, sorted(pairs)))
    assert "mean cost" in cpet(*flags, "--costs", by_label)[1]
    fresh = evaluate(ID, ["track-iv"], 3, goal="each", costs=COSTS)
    assert load(tmp_path / "a").summary() == fresh.summary()
    assert "costs is" in cpet(*flags)[2]

    first = evaluate("CPETLB-Compliance-v0", ["track-iv"], 2, out=tmp_path / "b")
    path = tmp_path / "b/manifest.json"
    content = json.loads(path.read_text()) | {"version": 3}
    del content["cases"]["CPETLB-Compliance-v0"]["settings"]["costs"]
    path.write_text(json.dumps(content))
    again = evaluate("CPETLB-Compliance-v0", ["track-iv"], 3, out=tmp_path / "b")
    assert again[0].trials[:2] == first[0].trials


def test_describe_tells_the_story():
    facts = describe(ID)
    assert (facts["best"], facts["pooled_pick"]) == ("plus", "premium")
    assert [own["best"] for own in facts["segments"].values()] == ["premium", "plus", "free"]


def test_a_free_encouragement_does_not_starve_a_paid_one_that_looked_useless():
    """The costliest trials are those where the mail's first 20 users did not follow it."""
    (result,) = evaluate(ID, ["track-iv"], 200, hide_gamma=True, costs=COSTS)
    bills = np.dot([trial.pulls for trial in result.trials], result.summary()["costs"])
    assert max(bills) < 8 * np.mean(bills)


def test_the_board_for_costs_scores_and_audits_in_money(cpet):
    flags = ["bench", "core", "--case", "one-free", "--agent", "track-iv", "--trials", 2]
    assert "Cost over the floor; lower is better" in cpet(*flags)[1]
    (row,) = json.loads(cpet(*flags, "--json")[1])["leaderboard"]
    assert "--costs" in row["audit_command"]
