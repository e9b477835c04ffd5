import dataclasses
import math

import numpy as np
import pytest

import agents
from agents.adaptive.certified.ellipsoid import fixed_level
from agents.design import apportion
from cpet_gym import Batch, Drift, InputError, NotApplicableError, Problem, instances
from evaluation import evaluate
from evaluation.scores.statistics import excess_p_value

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


def row(instance, trials, options="", **settings):
    return evaluate(instance, [f"certified-iv({options})"], trials, **settings).summary()[0]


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
    assert (agent.certificate.noise.proxy, agent.certificate.noise.span) == (proxy, span)
    assert agent.reduced == (proxy != 2)


def test_with_the_outcomes_proxy_only_the_outcome_is_read():
    agent = started(RARE.problem())
    batch = Batch.from_samples([0, 0], [[1, 0], [0, 1]], [1.0, 0.0], 2)
    seen = agent._as_modelled(batch)
    assert seen.means.tolist() == [[0.9, 0.1, 0.5], [0, 0, 0]]
    assert seen.scatter[0].tolist() == np.diag([0, 0, 0.5]).tolist()


@pytest.mark.parametrize(
    ("goal", "claims"), [("best", 5), ("top(2)", 8), ("beats(4)", 5), ("above(0.7)", 6)]
)
def test_delta_is_split_among_the_claims_of_an_answer(goal, claims):
    agent = started(instances.jump_around().problem(0.1, goal=goal))
    assert agent.certificate.pair_delta == pytest.approx(0.095 / claims)


@pytest.mark.parametrize("level", ["fixed", "steps", "moving"])
def test_each_part_of_the_certificate_gets_its_share_of_delta(level):
    problem = dataclasses.replace(WEAK.problem(0.1, hide_gamma=True), drifts=level == "moving")
    agent = started(problem, drift=level != "fixed")
    while agent.seen.total < 20_000:
        next(looks(agent, WEAK, agent.seen.total))
    found = agent.certificate
    assert (found.level, found.pairs.sums.noise.level, found.proxy) == (level, level, 2.29)
    if level == "fixed":
        expected = fixed_level(None, agent.seen, 2.29, 0.004)
        assert found.ellipsoid.root == pytest.approx(expected.root)
    else:
        assert (found.coarse.delta, found.ball) == (0.004, math.sqrt(2.29))
    most = (found.coarse if level == "moving" else found.ellipsoid).most
    assert found.margins() == pytest.approx(found.pairs.sums.margins(most, 0.095, 0.0005))


def test_the_problems_range_of_the_level_reaches_the_ellipsoid():
    agent = started(dataclasses.replace(PLAIN, drift=Drift("weekly", 1.5)).problem())
    list(zip(range(2), looks(agent, PLAIN), strict=False))
    assert agent.certificate.coarse.ranged.proxy == pytest.approx(agent.proxy + 9)


def test_each_lead_is_the_least_over_the_ellipsoid_cut_by_that_pairs_half_space():
    instance = instances.linear_sem(theta=[1e-3, 0, 0])
    agent = started(instance.problem(0.01, hide_gamma=True))
    while agent.seen.total < 5000:
        next(looks(agent, instance, agent.seen.total))
    pairs, ellipsoid, leads = agent.certificate.pairs, agent.ellipsoid, agent.leads()
    b, g, margins = pairs.sums.sums[:, :-1], pairs.sums.sums[:, -1], agent.certificate.margins()
    v = instance.targets[pairs.first] - instance.targets[pairs.second]
    forward, backward = leads[pairs.first, pairs.second], leads[pairs.second, pairs.first]
    assert forward == pytest.approx(ellipsoid.least_within(v, b, g - margins))
    assert backward == pytest.approx(ellipsoid.least_within(-v, -b, -g - margins))
    assert (forward > ellipsoid.bounds(v)[:, 0] + 1e-3).all()


def escapes(instance, seed, delta, drifts=False, **options):
    """Whether θ ever leaves the ellipsoid, and whether it leaves the half-space that guards it."""
    problem = dataclasses.replace(instance.problem(delta, hide_gamma=True), drifts=drifts)
    agent = started(problem, growth=1.5, **options)
    certificate, outside, cut_off = agent.certificate, False, False
    for _ in looks(agent, instance, seed):
        if (ellipsoid := agent.ellipsoid).root is None:
            continue
        away = np.linalg.solve(ellipsoid.root, instance.theta - ellipsoid.centre)
        outside |= np.linalg.norm(away) > 1
        if certificate.pairs and certificate.pairs.sums:
            noise = certificate.pairs.sums.sums[0] @ np.append(-instance.theta, 1)
            cut_off |= -noise > certificate.margins()[0]
    return outside, cut_off


@pytest.mark.parametrize(
    ("instance", "options"),
    [(CLOSE, {}), (WEAK, {}), (RARE, {}), (WEAK, {"drift": True}), (CLOSE, {"drifts": True})],
    ids=["proxy", "scatter", "bounded", "steps", "moving"],
)
def test_the_confidence_set_covers_at_all_times_under_adaptive_sampling(instance, options):
    outside, cut_off = np.sum([escapes(instance, seed, 0.2, **options) for seed in range(15)], 0)
    assert excess_p_value(outside, 15, 0.2 * 0.04) > 0.05
    assert excess_p_value(cut_off, 15, 0.2) > 0.05


def test_the_coverage_check_fails_under_a_proxy_that_is_too_small():
    found = np.sum([escapes(CLOSE, seed, 0.2, epsilon_bound=0.01) for seed in range(30)], axis=0)
    assert excess_p_value(found[0], 30, 0.2 * 0.04) < 0.05
    assert found[1] > 0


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
        assert agent.certificate.seen.total == agent.seen.total
        return leads

    assert run(50) == pytest.approx(run(0), rel=1e-6, abs=1e-6)


def test_single_pulls_count_as_one_block_unless_larger_deliveries_come_between():
    agent, rng = started(PLAIN.problem(), drift=True), np.random.default_rng(0)
    for pull in rng.permutation(np.arange(3).repeat(agent.propose())):
        agent.update(PLAIN.noise.pull(rng, np.eye(3, dtype=int)[pull]))
    assert agent.certificate.seen.total == 30
    agent.update(PLAIN.noise.pull(rng, np.array([1, 0, 0])))
    agent.update(PLAIN.noise.pull(rng, agent.propose()))
    assert agent.certificate.seen.total == agent.seen.total - 1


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
    assert agent.certificate.level == level


@pytest.mark.parametrize("kind", ["trend", "weekly", "shock", "walk"])
def test_it_is_right_under_shifts_of_ten_times_the_noise(kind):
    instance = instances.compliance(theta=(0, 1, 0.5))
    found = row(dataclasses.replace(instance, drift=Drift(kind, 5, 50, 0.3)), 2)
    assert (found["guarantee"], found["identification_rate"]) == ("proved", 1)


def test_drift_is_declined_where_x_has_no_constant_sum_and_no_instrument_is_spare():
    instance = instances.linear_sem(theta=[1, 0])
    problem = dataclasses.replace(instance.problem(hide_gamma=True), one_hot=None)
    with pytest.raises(NotApplicableError, match="not identified without the outcome's level"):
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
