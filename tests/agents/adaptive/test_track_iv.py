import pickle
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import agents
from agents.adaptive import TrackIV
from agents.inference import Evidence, Model
from agents.inference.fit import estimate
from agents.inference.within import WithinBatches
from cpet_gym import (
    Batch,
    CPETEnv,
    Drift,
    InputError,
    NotApplicableError,
    Problem,
    families,
    instances,
)
from cpet_gym.instances import challenges
from cpet_gym.instances.replay import replay
from evaluation import evaluate

FAMILY = ["track-iv", "lingape", "top-two", "lingame", "frank-wolfe"]
TIE = instances.compliance([[0.8, 0.2], [0.2, 0.8]], [0, 0])


def row(instance, agent, trials, **settings):
    return evaluate(instance, [agent], trials, **settings).summary()[0]


def shifted_run(name, instance, hide_gamma, sd, seed=0, **options):
    """Each batch's outcomes get a common normal shift. Gives the agent and what it asked for."""
    agent, asked = agents.make(name, **options), []
    noise, shifts = np.random.default_rng(seed), np.random.default_rng([seed, 1])
    agent.reset(instance.problem(hide_gamma=hide_gamma), np.random.default_rng(1))
    while not agent.done:
        asked.append(agent.propose().tolist())
        agent.update(instance.noise.pull(noise, agent.propose()).rescaled(1, shifts.normal(0, sd)))
    return agent, asked


@pytest.mark.parametrize("hide_gamma", [False, True])
@pytest.mark.parametrize("instance", [instances.compliance(), instances.linear_sem()])
@pytest.mark.parametrize("name", FAMILY[:3])
def test_with_drift_on_a_shift_between_batches_changes_nothing(name, instance, hide_gamma):
    (still, asked), (moved, again) = (
        shifted_run(name, instance, hide_gamma, sd, drift=True) for sd in (0, 50)
    )
    assert asked == again
    assert moved.recommend() == instance.best
    assert moved.estimates == pytest.approx(still.estimates)
    low, high = moved.intervals.T
    differences = instance.values - instance.values[0]
    assert ((low <= differences) & (differences <= high)).all()


def test_with_drift_off_the_same_shifts_mislead():
    runs = [shifted_run("track-iv", instances.compliance(), True, 1, seed) for seed in range(15)]
    assert sum(agent.recommend() != 0 for agent, _ in runs) > 3


@pytest.mark.parametrize("hide_gamma", [False, True])
def test_within_batch_errors_are_calibrated_when_the_split_swings(hide_gamma):
    instance = instances.compliance([[1, 0, 0], [0.3, 0.6, 0.1], [0.1, 0.3, 0.6]], bias=[0, 2, 0])
    model, rng = Model(instance.problem(hide_gamma=hide_gamma), True), np.random.default_rng(0)
    scores, direction, variances = [], np.array([[1.0, -1, 0]]), instance.variances("epsilon")
    for _ in range(300):
        within = WithinBatches(model)
        for counts in ([500, 500, 500], [1500, 800, 100], [600, 2000, 400]):
            batch = instance.noise.pull(rng, np.array(counts)).rescaled(1, rng.normal(0, 5))
            within = within.plus(batch, variances)
        fit = estimate(within.model, within.batch)
        scores.append((fit.value(direction)[0] - 0.1) / np.linalg.norm(direction @ fit.root))
    assert stats.ttest_1samp(scores, 0).pvalue > 0.01
    assert 0.85 < np.std(scores) < 1.05


def test_drift_follows_the_problem_and_memory_does_not_grow():
    env, agent = CPETEnv(instances.drifting(theta=[1e-3, 0, 0])), agents.make("track-iv")
    env.reset(seed=0)
    agent.reset(env.instance.problem(), np.random.default_rng(0))
    sizes = []
    for _ in range(12):
        assert agent.propose().min() > 0
        agent.update(env.pull(agent.propose()))
        sizes.append(len(pickle.dumps(agent)))
    assert agent.handles_drift
    assert max(sizes) < 1.1 * min(sizes)


@pytest.mark.parametrize(
    ("instance", "settings", "cause"),
    [
        (instances.worst_case(), {}, "not identified without the outcome's level"),
        (instances.linear_sem(theta=[1, 0]), {"hide_gamma": True}, "not identified without"),
        (instances.compliance(), {"goal": "above(0.5)"}, "a fixed value means nothing"),
    ],
)
def test_what_needs_the_level_is_declined_under_drift(instance, settings, cause):
    with pytest.raises(NotApplicableError, match=cause):
        evaluate(replace(instance, drift=Drift()), ["track-iv"], 1, **settings)


def test_a_wrong_guess_about_x_is_caught_by_the_first_batch():
    agent, noise = agents.make("track-iv", drift=True), instances.linear_sem(theta=[1, 0]).noise
    agent.reset(Problem(np.eye(2), np.eye(2)), np.random.default_rng(0))
    with pytest.raises(NotApplicableError, match="one_hot=False"):
        agent.update(noise.pull(np.random.default_rng(0), agent.propose()))


def test_a_wrappers_trend_does_not_mislead_it():
    class Trend(gym.RewardWrapper):
        def reset(self, **options):
            self.time = 0
            return super().reset(**options)

        def reward(self, reward):
            self.time += 1
            return reward - self.time / 2000

    env = Trend(CPETEnv(instances.compliance(theta=[0.9, 0.7, 0])))
    assert row(env, "track-iv", 8)["identification_rate"] == 1


@pytest.mark.parametrize("hide_gamma", [False, True])
def test_a_lead_that_two_users_in_a_hundred_make_is_found(hide_gamma):
    log = {
        "encouragement": [0, 0, 0, 1, 1, 1],
        "treatment": [0, 0, 1, 0, 0, 1],
        "outcome": [-0.5, 49.5, 0] * 2,
        "count": [784, 16, 200, 196, 4, 800],
    }
    assert row(replay(log), "track-iv", 25, hide_gamma=hide_gamma)["error_rate"] <= 0.1
    assert row(replay(log), "track-iv(rarest=1)", 25, hide_gamma=hide_gamma)["error_rate"] > 0.2


def test_it_waits_for_a_cell_that_gamma_promises_however_rare():
    instance = instances.compliance([[1 - 5e-5, 5e-5], [0, 1]], [0.1, 0], [-4000, 0], 0.1)
    assert row(instance, "track-iv", 10)["identification_rate"] == 1


def test_an_easy_problem_with_a_tight_bound_pays_no_burn_in():
    instance = instances.compliance(np.eye(2), [3, 0])
    assert row(instance, "track-iv", 5, hide_gamma=True)["mean_samples"] == 40


@pytest.mark.parametrize("options", ["", ", batches=1", ", batches=3", ", batches=40, drift=True"])
def test_a_tie_ends_at_the_horizon_and_counts_as_not_stopped(options):
    trials = evaluate(TIE, [f"track-iv(horizon=5001{options})"], 4, delta=1e-4)[0].trials
    assert {(trial.samples, trial.stopped) for trial in trials} == {(5001, False)}


@pytest.mark.parametrize("batches", [1, 2, 4])
def test_it_keeps_to_its_batches(batches):
    agent = f"track-iv(horizon=40000, batches={batches})"
    trials = evaluate(instances.compliance(), [agent], 20, hide_gamma=True)[0].trials
    assert max(trial.batches for trial in trials) <= batches
    assert sum(trial.stopped and trial.correct for trial in trials) >= 18


def test_a_horizon_saves_samples():
    free, bounded = (
        row(instances.compliance(), agent, 400)["mean_samples"]
        for agent in ("track-iv", "track-iv(horizon=20000)")
    )
    assert bounded < 0.9 * free


def test_batches_need_an_end():
    with pytest.raises(NotApplicableError, match="horizon or a budget"):
        evaluate(TIE, ["track-iv(batches=3)"], 1)


@pytest.mark.parametrize("hide_gamma", [False, True])
@pytest.mark.parametrize(
    ("goal", "answer"),
    [("top(2)", (0, 4)), ("beats(4)", (0,)), ("above(0.7)", (0, 4)), ("above(2)", ())],
)
def test_each_goal_is_answered(goal, answer, hide_gamma):
    results = evaluate(
        instances.jump_around(), ["track-iv"], 3, 0.01, 0, None, hide_gamma, goal=goal
    )
    assert {(t.recommendation, t.stopped) for t in results[0].trials} == {(answer, True)}


@pytest.mark.parametrize("name", FAMILY[3:])
def test_the_game_rivals_find_the_useful_instrument(name):
    # On Soare's instance, nearly all of the optimal design is on the second arm.
    trials = evaluate(instances.soare(3, 0.05), [name], 8)[0].trials
    assert all(trial.correct for trial in trials)
    assert np.mean([trial.pulls[1] / trial.samples for trial in trials]) > 0.45


@pytest.mark.parametrize("option", [{"rarest": 0}, {"horizon": 0}, {"batches": 1.5}, {"drift": 1}])
def test_bad_options_are_named(option):
    with pytest.raises(InputError, match=next(iter(option))):
        agents.make("track-iv", **option)


def test_rounding_does_not_refute_a_bound_of_zero():
    found = row(instances.interpolation(epsilon=1), "track-iv(horizon=1000, batches=3)", 1)
    assert (found["stopped_rate"], found["mean_batches"]) == (1, 1)


def test_one_batch_works_at_a_large_delta():
    assert row(TIE, "track-iv(horizon=500, batches=1)", 1, delta=0.6)["mean_samples"] == 500


def test_a_common_cell_that_nothing_implies_yet_holds_up_a_stop_under_a_tight_bound():
    instance = instances.jump_around([1, *np.resize([-0.95, 0.95, 0.45], 29)])
    model, rng = Model(instance.problem()), np.random.default_rng(0)
    first = [Evidence(model, instance.noise.pull(rng, np.full(30, 12)), 0.01) for _ in range(60)]
    assert any(evidence.separated and evidence.leader for evidence in first)
    assert not any(evidence.decided for evidence in first)


def test_many_weak_instruments_do_not_stop_at_the_first_look():
    uptake = np.linspace(0.49, 0.51, 30)
    instance = instances.compliance(np.column_stack([uptake, 1 - uptake]), [0.1, 0], [0, 3], 0.2)
    model, rng = Model(instance.problem(hide_gamma=True)), np.random.default_rng(0)
    first = [Evidence(model, instance.noise.pull(rng, np.full(30, 20)), 0.1) for _ in range(150)]
    assert sum(evidence.leader and evidence.score**2 > evidence.level for evidence in first) > 100
    assert not any(evidence.decided for evidence in first)


def play_alone(agent, instance, settings, seed):
    """What the agent asks for, batch by batch, when it is driven by hand."""
    noise, asked = np.random.default_rng(seed), []
    agent.reset(instance.problem(**settings), np.random.default_rng([seed, 1]))
    while not (agent.done or agent.exhausted or agent.seen.total >= settings.get("budget", 1e14)):
        asked.append(agent.propose().tolist())
        agent.update(instance.noise.pull(noise, agent.propose()))
    return asked, agent.recommend()


@pytest.mark.parametrize(
    ("name", "family", "options", "settings"),
    [
        *[(name, {"weak": 2}, {}, {"hide_gamma": True}) for name in FAMILY],
        *[(name, {}, {"drift": True}, {}) for name in FAMILY],
        ("lingame", {"weak": 2}, {"optimism": True}, {}),
        ("track-iv", {"outcome": "binary", "gap": 0.05, "bias": 0.02}, {}, {}),
        ("track-iv", {}, {"tolerance": 0.1}, {"goal": "top(2)"}),
        ("track-iv", {}, {"horizon": 20_000, "batches": 3}, {"goal": "beats(0)"}),
        ("track-iv", {}, {}, {"budget": 900, "hide_gamma": True}),
    ],
)
def test_a_trial_in_a_stack_asks_for_what_it_would_alone(name, family, options, settings):
    drawn = [
        challenges.compliance(np.random.default_rng(seed), **{"gap": 0.6, **family})
        for seed in range(3)
    ]
    members = [agents.make(name, **options) for _ in drawn]
    for seed, (agent, instance) in enumerate(zip(members, drawn, strict=True)):
        agent.reset(instance.problem(**settings), np.random.default_rng([seed, 1]))
    assert len({agent.stack_key() for agent in members}) == 1
    stack, running = members[0].stack(members), np.arange(3)
    noises, asked, answers = [np.random.default_rng(seed) for seed in running], {}, {}
    while len(running):
        plans = dict(zip(running.tolist(), stack.plan(), strict=True))
        stack.learn(Batch.stack([drawn[t].noise.pull(noises[t], plans[t]) for t in plans]))
        for trial, answer in zip(plans, stack.recommend(), strict=True):
            asked.setdefault(trial, []).append(plans[trial].tolist())
            answers[trial] = answer
        spent = np.array([np.sum(asked[t]) >= settings.get("budget", 1e14) for t in plans])
        going = np.flatnonzero(~(stack.done | stack.exhausted | spent))
        stack.keep(going)
        running = running[going]
    for seed, instance in enumerate(drawn):
        alone = play_alone(agents.make(name, **options), instance, settings, seed)
        assert alone == (asked[seed], answers[seed])


def test_a_subclass_has_its_own_whole_pulls_served():
    class Even(TrackIV):
        def allocate(self, evidence, samples):
            assert evidence.claimed.tolist() == [target != evidence.leader for target in range(3)]
            return np.full(3, samples // 3)

    (result,) = evaluate(instances.compliance(theta=[1e-3, 0, 0]), [Even(horizon=960)], 3, 1e-6)
    assert {trial.pulls for trial in result.trials} == {(320,) * 3}


@pytest.mark.parametrize(("growth", "most"), [(0.005, 0.005), (0.03, 0.09), (0.1, 1), (2, 2)])
def test_a_small_growth_gives_small_batches(growth, most):
    agent = agents.make("track-iv", growth=growth, horizon=10**4 if growth > 0.01 else 300)
    sizes = np.sum(play_alone(agent, TIE, {"delta": 1e-6}, 0)[0], axis=1)
    before = sizes.cumsum()[:-1]
    assert (sizes[1:] <= most * before + 1).all()
    assert (sizes[1:] / before).max() >= most * 0.999


def test_a_yes_no_outcome_is_not_held_up_for_rare_users():
    arms = instances.compliance(np.eye(3), [0.4, 0.2, 0.1], outcome="binary")
    default, unguarded = evaluate(arms, ["track-iv", "track-iv(rarest=1)"], 50)
    assert [t.samples for t in default.trials] == [t.samples for t in unguarded.trials]


def test_centring_under_drift_does_not_pass_for_a_rare_cell():
    # Centred, an instrument's share of a treatment can be below zero.
    instance = instances.compliance(0.7 * np.eye(3) + 0.1, [0.1, 0, -0.3], [0, 0.5, 0])
    model, rng = Model(instance.problem(hide_gamma=True), True), np.random.default_rng(0)
    within, seen = WithinBatches(model), Batch.empty(3, 3)
    for counts in ([20, 20, 20], [10**5, 10**5, 500]):
        batch = instance.noise.pull(rng, np.array(counts))
        within, seen = within.plus(batch, None), seen + batch
    assert within.batch.x_means.min() < 0
    evidence = Evidence(model, seen, 0.1, within=within)
    assert evidence.guard.freedom.min() > 30
    assert evidence.decided


@pytest.mark.parametrize("options", ["", "batches=3, horizon=100000"])
def test_a_yes_no_outcome_that_the_treatment_settles_ends_at_once(options):
    arms = instances.compliance(np.eye(2), [1, 0], [0, 0], outcome="binary")
    found = row(arms, f"track-iv({options})", 3)
    assert (found["stopped_rate"], found["mean_batches"]) == (1, 1)


def test_an_arm_with_no_events_is_not_starved():
    arms = instances.compliance(np.eye(2), [1e-5, 0], [0, 0], outcome="binary")
    trials = evaluate(arms, ["track-iv"], 40)[0].trials
    # The score test passes z = 3.3 at about eleven events against none, in arms of equal size.
    assert np.median([trial.samples for trial in trials]) < 1.5 * 2 * 11 / 1e-5


@pytest.mark.parametrize(("uptake", "gap", "trials"), [(0.5001, 0.125, 100), (0.6, 0.05001, 2000)])
def test_a_naive_answer_does_not_spend_a_tolerances_delta_twice(uptake, gap, trials):
    table = [[uptake, 1 - uptake], [1 - uptake, uptake]]
    instance = instances.compliance(table, [gap, 0], [-1, 1], 0.1)
    found = row(instance, "track-iv(tolerance=0.05)", trials, hide_gamma=True)
    assert found["beyond_tolerance_rate"] < 0.1


def test_a_subclass_may_bring_its_own_pulls_and_change_its_options():
    instance = instances.compliance(theta=[1, 0.99, 0])

    class Warm(TrackIV):
        def start(self):
            super().start()
            self.schedule = self.within = self.tracker = "mine"
            self.seen = instance.noise.pull(self.rng, np.full(3, 10**8))

    class Tiring(TrackIV):
        def learn(self, batch):
            self.tolerance = 5.0 if self.seen.total > 2000 else 0.0
            super().learn(batch)

    warm, tiring = (row(instance, kind, 3, delta=1e-3) for kind in (Warm, Tiring))
    assert warm["mean_batches"] <= 1
    assert 2000 < tiring["mean_samples"] < 8000


@pytest.mark.parametrize("hide_gamma", [False, True])
def test_many_small_arms_with_few_events_do_not_add_up_to_a_wrong_winner(hide_gamma):
    # All but one encouragement promote the best treatment, so a bias in each counts against it.
    uptake = np.append(np.linspace(0.88, 0.9, 59), 0.1)
    table = np.column_stack([uptake, 1 - uptake])
    tie = instances.compliance(table, [0.1 + 1e-9, 0.1], [0, 0], outcome="binary")
    found = row(tie, "track-iv(horizon=30000)", 150, hide_gamma=hide_gamma)
    assert found["beyond_tolerance_rate"] < 0.15


@pytest.mark.parametrize("hide_gamma", [False, True])
def test_pooling_among_spares_hides_no_noisy_instrument(hide_gamma):
    # Only the last instrument promotes the second treatment, and it has ten times the noise.
    rng, size = np.random.default_rng(0), 12
    table, pulled = np.eye(2)[[0] * (size - 1) + [1]], np.arange(size).repeat(100)
    outcomes = rng.normal(size=len(pulled)) * np.where(pulled == size - 1, 10, 1)
    batch = Batch.from_samples(pulled, table[pulled], outcomes, size)
    problem = instances.compliance(table, [1, 0], [0, 0]).problem(hide_gamma=hide_gamma)
    evidence = Evidence(Model(problem), batch, 0.1)
    assert evidence.errors.max() >= 0.999 * outcomes[-100:].std(ddof=1) / 10
    assert not evidence.decided


def test_under_a_budget_in_few_batches_no_pulls_go_to_a_burn_in_that_no_verdict_needs():
    found = row(families.Nudges(), "track-iv", 600, budget=1280, batches=4, hide_gamma=True)
    assert found["identification_rate"] > 0.82
