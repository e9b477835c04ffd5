import dataclasses
import math

import cvxpy as cp
import numpy as np
import pytest

import agents
from agents.adaptive.certified import sums, trials
from agents.design import apportion
from cpet_gym import (
    Batch,
    CPETEnv,
    Drift,
    Goal,
    InputError,
    Instance,
    NotApplicableError,
    Problem,
    instances,
)
from cpet_gym.support.arrays import take_rows
from evaluation import evaluate
from evaluation.scores.statistics import excess_p_value
from evaluation.theory import truth

PLAIN = instances.compliance()
WEAK = instances.compliance([[0.55, 0.45], [0.45, 0.55]], [0.3, 0], [0, 3], 0.2)
CLOSE = instances.compliance([[0.8, 0.2], [0.2, 0.8]], [0.02, 0], noise_sd=1)
RARE = instances.compliance([[0.9, 0.1], [0.1, 0.9]], [0.0012, 0.0008], outcome="binary")


def started(problem, **options):
    agent = agents.make("certified-iv", **options)
    agent.reset(problem, np.random.default_rng(1))
    return agent


def looks(agent, instance, seed=0, change=lambda batch: batch):
    """Run `agent`, pausing after each batch."""
    rng = np.random.default_rng(seed)
    while not agent.done:
        agent.update(change(instance.noise.pull(rng, counts := agent.propose())))
        yield counts.tolist()


def counted(agent):
    return agent._trial.enclosure.seen.total


def run_until(agent, instance, samples):
    while agent.seen.total < samples:
        next(looks(agent, instance, agent.seen.total))
    return agent._trial


def row(instance, count, options="", **settings):
    return evaluate(instance, [f"certified-iv({options})"], count, **settings).summary()[0]


def test_it_needs_only_a_proxy_for_epsilon_and_under_drift_a_bound_on_theta():
    bare = Problem(np.eye(2), np.eye(2))
    with pytest.raises(NotApplicableError, match="epsilon_bound"):
        started(bare)
    assert started(bare, epsilon_bound=1).guarantee == "proved"
    with pytest.raises(NotApplicableError, match="theta_bound"):
        started(bare, epsilon_bound=1, drift=True)
    assert started(bare, epsilon_bound=1, theta_bound=9, drift=True).guarantee == "proved"
    with pytest.raises(InputError, match="theta_bound"):
        started(bare, theta_bound=-1)


@pytest.mark.parametrize("bound", ["epsilon_bound", "theta_bound"])
def test_a_bound_below_the_problems_voids_the_proof(bound):
    assert started(PLAIN.problem(), **{bound: 0.01}).guarantee == "empirical"


@pytest.mark.parametrize(
    ("known", "proxy", "span"),
    [
        ({}, 2, math.inf),
        ({"noise_bound": 1, "outcome_range": (1, 3)}, 2, math.inf),
        ({"outcome_range": (1, 3), "one_hot": True}, 2, math.inf),
        ({"outcome_range": (1, 3), "one_hot": True, "theta_bound": 5}, 2, 2 + 5 * 2**0.5),
        ({"gamma": np.eye(2)}, 2, math.inf),
        ({"gamma": np.eye(2), "noise_bound": 3}, 2, math.inf),
        ({"gamma": np.eye(2), "noise_bound": 1.5}, 1.5, math.inf),
        ({"gamma": np.eye(2), "noise_bound": 1.5, "epsilon_bound": None}, 1.5, math.inf),
        ({"gamma": np.eye(2), "noise_bound": 1.5, "outcome_range": (1, 3)}, 1, 2),
    ],
)
def test_the_proxy_and_the_span_follow_from_what_the_problem_states(known, proxy, span):
    agent = started(Problem(np.eye(2), np.eye(2), **{"epsilon_bound": 2} | known))
    assert (agent.noise.proxy.item(), agent.noise.span.item()) == (proxy, span)
    assert agent.noise.is_reduced == (proxy != 2)


def test_entries_that_only_sum_to_one_do_not_bound_the_noise():
    def draw(rng, instrument, size):
        amount = np.ones(size) if instrument else 1e4 * (rng.random(size) < 1e-3)
        return np.column_stack([1 - amount, amount]), np.full(size, 0.1 if instrument else 1.0)

    bounds = {"outcome_range": (0, 1), "epsilon_bound": 250_000}
    world = Instance.from_sampler(draw, [0, 0.1], 2, gamma=[[-9, 10], [0, 1]], **bounds)
    assert (world.one_hot, world.is_choice, RARE.is_choice) == (True, False, True)
    assert row(world, 50, hide_gamma=True, delta=0.01, budget=20_000)["error_rate"] == 0


def test_with_the_outcomes_proxy_only_the_outcome_is_read():
    agent = started(RARE.problem())
    batch = Batch.from_samples([0, 0], [[1, 0], [0, 1]], [1.0, 0.0], 2)
    agent.learn(batch)
    seen = agent._trial.enclosure.seen.reshaped((2,))
    assert seen.means.tolist() == [[0.9, 0.1, 0.5], [0, 0, 0]]
    assert seen.scatter[0].tolist() == np.diag([0, 0, 0.5]).tolist()


@pytest.mark.parametrize(
    ("goal", "claims"), [("best", 5), ("top(2)", 8), ("beats(4)", 5), ("above(0.7)", 6)]
)
def test_delta_is_split_among_the_claims_of_an_answer_but_for_the_very_best(goal, claims):
    problem = instances.jump_around().problem(0.1, goal=goal)
    assert started(problem, tolerance=1e-3)._trial.sum_delta == pytest.approx(0.095 / claims)
    assert started(problem)._trial.sum_delta == pytest.approx(0.095 / (goal == "best" or claims))


@pytest.mark.parametrize(("goal", "share"), [("best", 1), ("each", 1 / 3)])
def test_segments_split_the_ellipsoids_delta_and_under_each_all_of_it(goal, share):
    trial = started(instances.segments().problem(0.1, goal=goal))._trial
    assert (trial.sum_delta, trial.enclosure.delta) == pytest.approx((0.095 * share, 0.004 / 3))


@pytest.mark.parametrize("level", ["fixed", "steps", "moving"])
def test_each_part_of_the_proof_gets_its_share_of_delta(level):
    problem = dataclasses.replace(WEAK.problem(0.1, hide_gamma=True), drifts=level == "moving")
    trial = run_until(started(problem, drift=level != "fixed", epsilon_bound=9), WEAK, 50_000)
    assert (trial.noise.level, trial.noise.ball.item(), trial.enclosure.delta) == (level, 3, 0.004)
    found = trial.comparisons.sums
    observed = trial.enclosure.most(found.scatter)
    assert observed.all()
    if level == "steps":
        observed += (
            9 * (2 * math.log(2) * found.means_left_out + 4 * math.log(2000)) * found.largest
        )
    wanted = sums.boundary(found.penalties(observed, True), sums.prior(), 0.095)
    assert trial.margins() == pytest.approx(wanted)


def test_the_problems_range_of_the_level_is_assumed():
    agent = started(dataclasses.replace(PLAIN, drift=Drift("weekly", 1.5)).problem())
    assert (agent.noise.level, agent.noise.level_range.item()) == ("moving", 3)


@pytest.mark.parametrize(
    ("drifts", "level_range", "level"),
    [(False, None, "steps"), (True, 0, "steps"), (True, 2, "moving"), (True, None, "moving")],
)
def test_the_level_counts_as_moving_unless_the_problem_rules_that_out(drifts, level_range, level):
    problem = dataclasses.replace(PLAIN.problem(), drifts=drifts, level_range=level_range)
    assert started(problem, drift=True).noise.level == level


def test_each_lead_is_the_least_over_the_ellipsoid_cut_by_that_pairs_half_space():
    instance = instances.linear_sem(theta=[1e-3, 0, 0])
    agent = started(instance.problem(0.01, hide_gamma=True), tolerance=1e-9)
    trial, u = run_until(agent, instance, 5000), cp.Variable(3)
    theta, leads = agent.ellipsoid.centre + agent.ellipsoid.root @ u, agent.leads()
    pairs, totals = np.vstack(trial.comparisons.pairs).T, trial.comparisons.sums.totals[0, 0]
    assert len(pairs) == len(leads) * (len(leads) - 1) > 0
    for (i, j), total, margin in zip(pairs, totals, trial.margins()[0], strict=True):
        v, cut = instance.targets[i] - instance.targets[j], total[:-1] @ theta >= total[-1] - margin
        least = cp.Problem(cp.Minimize(v @ theta), [cp.norm(u) <= 1, cut]).solve()
        assert leads[i, j] == pytest.approx(least, abs=1e-5)
        assert least > agent.ellipsoid.bounds(v[None])[0, 0] + 1e-3


def in_lockstep(instance, count, hide_gamma=True, drifts=False, **options):
    """So many trials at δ = 0.2, after each of 12 batches. None of them is ever let go."""
    problem = dataclasses.replace(instance.problem(0.2, hide_gamma=hide_gamma), drifts=drifts)
    agent, rng = started(problem, growth=1.5, **options), np.random.default_rng(0)
    stack = agent.stack([agent] * count)
    stack.standings.settle = lambda *_: None
    for _ in range(12):
        batch = Batch.stack([instance.noise.pull(rng, counts) for counts in stack.plan()])
        stack.receive(batch)
        stack.learn(batch)
        yield stack


def escapes(instance, count, **options):
    """How often θ ever leaves the ellipsoid, and the half-space that guards the best target."""
    outside, cut_off, point = (
        np.zeros(count, bool),
        np.zeros(count, bool),
        np.append(-instance.theta, 1),
    )
    for stack in in_lockstep(instance, count, **options):
        found = take_rows(stack.enclosure.ellipsoid, (slice(None), 0))
        away = np.linalg.solve(found.root, (instance.theta - found.centre)[..., None])
        outside |= found.is_bounded & (np.linalg.norm(away, axis=(1, 2)) > 1)
        if stack.comparisons is not None:
            cut_off |= stack.comparisons.sums.totals[:, 0, 0] @ point > stack.margins()[:, 0]
    return outside.sum(), cut_off.sum(), stack


@pytest.mark.parametrize(
    ("instance", "options", "price"),
    [
        (CLOSE, {}, "assumed"),
        (CLOSE, {"epsilon_bound": 9}, "fourth"),
        (RARE, {}, "reach"),
        (instances.revenue(), {}, "reach"),
        (instances.jump_around(), {"hide_gamma": False}, "controls"),
        (WEAK, {"hide_gamma": False}, "controls"),
        (WEAK, {"drift": True}, "assumed"),
        (CLOSE, {"drifts": True}, "scatter"),
    ],
)
def test_the_confidence_set_covers_at_all_times_under_adaptive_sampling(instance, options, price):
    outside, cut_off, stack = escapes(instance, 150, **options)
    assert getattr(stack.charges if price == "controls" else stack.comparisons.sums, price).any()
    assert excess_p_value(outside, 150, 0.2 * 0.04) > 0.05
    assert excess_p_value(cut_off, 150, 0.2) > 0.05


def test_the_coverage_check_fails_under_a_proxy_that_is_too_small():
    outside, cut_off, _ = escapes(CLOSE, 150, epsilon_bound=0.1)
    assert excess_p_value(outside, 150, 0.2 * 0.04) < 0.05
    assert excess_p_value(cut_off, 150, 0.2) < 0.05


def test_a_known_gamma_halves_the_samples_unless_a_wrapper_may_have_changed_it():
    known, hidden = (row("CPETLB-JumpAround-v0", 200, hide_gamma=hide) for hide in (False, True))
    assert known["mean_samples"] < min(0.7 * hidden["mean_samples"], 6 * known["floor"])
    assert not started(dataclasses.replace(PLAIN.problem(), verified=False)).noise.may_control


def test_in_a_users_own_loop_it_says_when_its_horizon_is_reached():
    agent = started(CLOSE.problem(), horizon=77)
    assert not agent.exhausted
    run_until(agent, CLOSE, 77)
    assert (agent.exhausted, agent.done, agent.seen.total) == (True, False, 77)


def test_a_horizon_saves_samples_and_ends_a_run_that_is_undecided():
    free, limited = (row("CPETLB-JumpAround-v0", 300, each) for each in ("", "horizon=25000"))
    assert limited["mean_samples"] < 0.95 * free["mean_samples"]
    for env in (CLOSE, "CPETLB-Segments-v0"):
        (result,) = evaluate(env, ["certified-iv(horizon=77)"], 3)
        assert {(trial.samples, trial.stopped) for trial in result.trials} == {(77, False)}
    with pytest.raises(InputError, match="horizon"):
        agents.make("certified-iv", horizon=0)


@pytest.mark.parametrize(
    ("env", "options", "settings"),
    [
        ("family:compliance", "", {}),
        ("family:compliance", "tolerance=0.05", {"goal": "top(2)", "costs": [0, 1, 1, 9]}),
        ("family:linear", "horizon=3000", {"goal": "above(0)", "hide_gamma": True}),
        ("family:revenue", "", {"hide_gamma": True}),
        ("family:drifting", "", {"hide_gamma": True, "budget": 9000, "checkpoints": [50, 999]}),
        ("family:drifting", "", {"budget": 9000, "checkpoints": [39]}),
        ("family:drifting", "", {"budget": 9000, "checkpoints": list(range(1, 42))}),
        ("family:segments", "", {"goal": "each"}),
        ("family:segments", "", {"budget": 9000, "checkpoints": [500]}),
    ],
)
def test_a_trial_goes_in_lockstep_as_it_does_alone(monkeypatch, env, options, settings):
    widths, begin = [], trials.Trials.__init__
    monkeypatch.setattr(
        trials.Trials,
        "__init__",
        lambda self, some: (widths.append(len(some)), begin(self, some))[1],
    )
    (together,) = evaluate(env, [f"certified-iv({options})"], 4, **settings)
    assert max(widths) > 1
    monkeypatch.setattr(agents.adaptive.CertifiedIV, "stack_key", lambda self: None)
    assert evaluate(env, [f"certified-iv({options})"], 4, **settings)[0].trials == together.trials


@pytest.mark.parametrize("goal", ["best", "each", "top(2)", "beats(0)"])
def test_segments_are_fitted_apart_and_their_intervals_are_for_everyone(goal):
    env = CPETEnv(instances.segments())
    env.reset(seed=0)
    agent = started(env.instance.problem(0.01, hide_gamma=True, goal=goal))
    while not agent.done:
        agent.update(env.pull(agent.propose()))
    assert truth.shortfall(env.instance, Goal.parse(goal), agent.recommend()) == 0
    low, high = agent.intervals.T
    assert ((low < env.instance.values) & (env.instance.values < high)).all()
    assert agent.estimates == pytest.approx(env.instance.values, abs=0.2)
    assert agent.ellipsoid.centre.shape == (3, 3)


def test_sums_that_would_not_fit_in_memory_wait_until_few_targets_are_left(monkeypatch):
    monkeypatch.setattr(trials, "MOST_ENTRIES", 2 * 49)
    agent, sizes = started(instances.jump_around().problem(hide_gamma=True)), set()
    assert agent.stack_key() is None
    for _ in looks(agent, instances.jump_around()):
        sizes.add(agent._trial.comparisons and agent._trial.comparisons.behind.size)
    assert (sizes, agent.recommend(), agent.active.tolist()) == ({None, 2}, 0, [0, 4])


def test_a_segment_that_is_settled_goes_on_at_the_cheapest_price():
    settings = {"goal": "each", "hide_gamma": True, "costs": [0, 0.1, 0.1, 0.5, 0.5, 8, 8]}
    found = row("CPETLB-Segments-v0", 30, **settings)
    assert (found["stopped_rate"], found["identification_rate"]) == (1, 1)


def test_with_costs_a_dear_instrument_gets_fewer_pulls():
    (result,) = evaluate(CLOSE, ["certified-iv"], 5, costs=[1, 49])
    cheap, dear = np.sum([trial.pulls for trial in result.trials], axis=0)
    assert 5 < cheap / dear < 10


@pytest.mark.parametrize("drifts", [False, True])
@pytest.mark.parametrize("pieces", [1, 2])
def test_shifts_between_deliveries_change_nothing(pieces, drifts):
    def run(size):
        problem = dataclasses.replace(PLAIN.problem(hide_gamma=True), drifts=drifts)
        agent, leads = started(problem, drift=True), []
        rng, shifts = np.random.default_rng(0), np.random.default_rng(1)
        while not agent.done:
            counts = agent.propose()
            first = apportion(counts, counts.sum() // pieces)
            for piece in (first, counts - first)[:pieces]:
                agent.update(PLAIN.noise.pull(rng, piece).rescaled(1, size * shifts.normal()))
            leads += agent.leads().ravel().tolist()
        assert counted(agent) == agent.seen.total
        return leads

    assert run(50) == pytest.approx(run(0), rel=1e-6, abs=1e-6)


def test_single_pulls_count_as_one_block_unless_larger_deliveries_come_between():
    agent, rng = started(PLAIN.problem(), drift=True), np.random.default_rng(0)
    for pull in rng.permutation(np.arange(3).repeat(agent.propose())):
        agent.update(PLAIN.noise.pull(rng, np.eye(3, dtype=int)[pull]))
    assert counted(agent) == 30
    agent.update(PLAIN.noise.pull(rng, np.array([1, 0, 0])))
    agent.update(PLAIN.noise.pull(rng, agent.propose()))
    assert counted(agent) == agent.seen.total - 1


def test_a_batch_cut_short_moves_the_estimate_but_settles_nothing():
    for drift in (False, True):
        agent = started(PLAIN.problem(), drift=drift, growth=1000)
        next(looks(agent, PLAIN))
        agent.update(PLAIN.noise.pull(np.random.default_rng(0), agent.propose() - 1))
        assert (agent.done, len(agent.active), agent.recommend()) == (False, 3, 0)
        assert agent.gap_intervals[2, 0] > 0


@pytest.mark.parametrize(("excess", "level"), [(0.99, "steps"), (1.01, "moving")])
def test_scatter_beyond_the_proxy_shows_that_the_level_moves_inside_batches(excess, level):
    agent = started(PLAIN.problem(), drift=True, epsilon_bound=2)
    batch = PLAIN.noise.pull(np.random.default_rng(0), agent.propose())
    most = 2 * 5 * (30 * math.log(5 / 4) + 2 * math.log(1 / 0.0005))
    # Scatter that some θ explains does not count.
    batch.scatter[:] = 5 * np.outer([1, -1, 0, 9], [1, -1, 0, 9])
    batch.scatter[0, -1, -1] += excess * most
    agent.update(batch)
    assert agent._trial.noise.level == level


@pytest.mark.parametrize("kind", ["trend", "weekly", "shock", "walk"])
def test_it_is_right_under_shifts_of_ten_times_the_noise(kind):
    instance = instances.compliance(theta=(0, 1, 0.5))
    found = row(dataclasses.replace(instance, drift=Drift(kind, 5, 50, 0.3)), 2)
    assert (found["guarantee"], found["identification_rate"]) == ("proved", 1)


def test_drift_is_declined_where_x_has_no_constant_sum_and_no_instrument_is_spare():
    instance = instances.linear_sem(theta=[1, 0])
    for one_hot, words in ((False, "not identified without"), (None, "one_hot=False")):
        problem = dataclasses.replace(instance.problem(hide_gamma=True), one_hot=one_hot)
        with pytest.raises(NotApplicableError, match=words):
            next(looks(started(problem, drift=True), instance))


def test_a_spare_instrument_pays_for_the_level():
    found = row(instances.linear_sem(), 3, "drift=True", hide_gamma=True)
    assert (found["identification_rate"], found["stopped_rate"]) == (1, 1)


@pytest.mark.parametrize("goal", ["top(2)", "top(5)", "beats(4)", "above(0.7)", "above(2)"])
def test_each_goal_is_answered(goal):
    found = row(instances.jump_around(), 3, goal=goal, hide_gamma=True, delta=0.01)
    assert (found["identification_rate"], found["stopped_rate"]) == (1, 1)


@pytest.mark.parametrize("goal", ["best", "top(2)", "beats(1)", "above(0.5)"])
def test_before_any_data_no_answer_is_favoured(goal):
    agent, answers = agents.make("certified-iv"), set()
    for seed in range(20):
        agent.reset(PLAIN.problem(goal=goal), np.random.default_rng(seed))
        answers.add(agent.recommend())
    assert len(answers) >= 3


@pytest.mark.parametrize("drifts", [False, True])
def test_noiseless_outcomes_are_settled_and_a_noiseless_tie_is_not(drifts):
    for theta, done in (([1, 0.5], True), ([1, 1], False), ([0, 0], False)):
        instance = instances.compliance([[0.8, 0.2], [0.2, 0.8]], theta, noise_sd=0)
        agent = started(
            dataclasses.replace(instance.problem(), drifts=drifts), drift=True, growth=9
        )
        list(zip(range(10), looks(agent, instance), strict=False))
        assert agent.done == done


@pytest.mark.parametrize(
    ("instance", "hide_gamma", "most"),
    [(RARE, False, 5), (RARE, True, 5), (instances.linear_sem(theta=np.eye(12)[0] / 2), True, 25)],
    ids=["rare", "rare-hidden", "dimension"],
)
def test_samples_follow_neither_the_proxy_nor_the_dimension(instance, hide_gamma, most):
    found = row(instance, 5, hide_gamma=hide_gamma)
    assert found["mean_samples"] < most * found["floor"]
