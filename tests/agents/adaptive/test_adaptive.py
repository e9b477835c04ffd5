import copy
import dataclasses
import pickle

import cvxpy as cp
import numpy as np
import pytest

import agents
from agents.adaptive import certified_iv
from cpet_gym import Problem, instances
from cpet_gym.support.errors import InputError, NotApplicableError, NotIdentifiedError
from evaluation import evaluate
from evaluation.scores.statistics import excess_p_value

OURS = ["track-iv", "certified-iv"]
WEAK = instances.compliance([[0.51, 0.49], [0.49, 0.51]], [0.1, 0], [0, 3], 0.2)
UNSEEN = instances.compliance([[0.98, 0.02], [0.02, 0.98]], [0.1, 0], [-20, 0], 0.1)
CLOSE = instances.compliance([[0.8, 0.2], [0.2, 0.8]], [0.001, 0], noise_sd=1)
RARE = instances.compliance([[0.9, 0.1], [0.1, 0.9]], [0.012, 0.008], outcome="binary")


def looks(agent, instance, seed=0, hide_gamma=True, delta=0.1, change=lambda batch: batch):
    """Run `agent`, pausing after each batch."""
    rng = np.random.default_rng(seed)
    agent.reset(instance.problem(delta, hide_gamma=hide_gamma), np.random.default_rng(1))
    while not agent.done:
        agent.update(change(instance.noise.pull(rng, counts := agent.propose())))
        yield counts.tolist()


def row(instance, agent, trials, **settings):
    return evaluate(instance, [agent], trials, **settings).summary()[0]


@pytest.mark.parametrize("hide_gamma", [False, True])
@pytest.mark.parametrize("trap", [WEAK, UNSEEN, RARE], ids=["weak", "unseen", "rare"])
def test_track_iv_survives_the_traps(trap, hide_gamma):
    assert row(trap, "track-iv", 60, hide_gamma=hide_gamma)["identification_rate"] >= 0.9


def test_the_burn_in_is_what_defends_against_hidden_rare_cells():
    assert row(UNSEEN, "track-iv(burn_in=20)", 60, hide_gamma=True)["error_rate"] > 0.3


@pytest.mark.parametrize(
    ("agent", "hide_gamma", "most"),
    [("track-iv", False, 3), ("track-iv", True, 3), ("certified-iv", True, 6)],
)
def test_jump_around_takes_a_few_times_the_floor(agent, hide_gamma, most):
    found = row("CPETLB-JumpAround-v0", agent, 100, hide_gamma=hide_gamma)
    assert found["floor"] < found["mean_samples"] < most * found["floor"]
    assert found["identification_rate"] >= 0.9


def test_tied_runners_up_do_not_starve_the_best():
    instance = instances.compliance(0.6 * np.eye(5) + 0.08, [0.002, 0, 0, 0, 0])
    found = row(instance, "track-iv", 150)
    assert found["mean_samples"] < 6 * found["floor"]


@pytest.mark.parametrize("hide_gamma", [False, True])
@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e9, 0), (1, 1e6), (0.01, -300)])
def test_track_iv_ignores_the_outcomes_units_and_offset(scale, offset, hide_gamma):
    def run(scale, offset):
        instance = instances.jump_around()
        instance.noise.epsilon_bound *= scale**2
        agent = agents.make("track-iv")
        return list(looks(agent, instance, 3, hide_gamma, 0.1, lambda b: b.rescaled(scale, offset)))

    assert run(scale, offset) == run(1, 0)


@pytest.mark.parametrize("hide_gamma", [False, True])
@pytest.mark.parametrize(
    "env", ["LinearSEM-v0", "Soare-v0", "Transductive-v0(d=6)", "WorstCase-v0"]
)
@pytest.mark.parametrize("name", [*OURS, "lingape", "top-two"])
def test_general_linear_instances_are_solved(name, env, hide_gamma):
    found = row(f"CPETLB-{env}", name, 4, delta=0.01, hide_gamma=hide_gamma)
    assert (found["identification_rate"], found["stopped_rate"]) == (1, 1)


@pytest.mark.parametrize("noise_sd", [0, 0.5])
@pytest.mark.parametrize("name", [*OURS, "lingape", "top-two"])
def test_a_tie_ends_with_a_tolerance_and_at_the_cap_without(name, noise_sd):
    tie = instances.compliance(0.7 * np.eye(3) + 0.1, [1, 1, 0.5], noise_sd=noise_sd)
    found = row(tie, f"{name}(tolerance=0.05)", 5)
    assert (found["stopped_rate"], found["identification_rate"]) == (1, 1)
    assert found["mean_samples"] < 10**5
    assert row(tie, name, 2, delta=1e-4)["stopped_rate"] == 0


@pytest.mark.parametrize("name", OURS)
def test_a_tolerance_is_exceeded_no_more_often_than_delta(name):
    instance = instances.compliance(np.eye(5), [0.101, 0, 0, 0, 0], noise_sd=1)
    found = row(instance, f"{name}(tolerance=0.1)", 100)
    assert found["beyond_tolerance_rate"] <= 0.1


@pytest.mark.parametrize("name", OURS)
def test_faster_growth_trades_samples_for_batches(name):
    slow, fast = (row("CPETLB-JumpAround-v0", f"{name}(growth={g})", 40) for g in (0.1, 5))
    assert fast["mean_batches"] < slow["mean_batches"] / 2
    assert fast["mean_samples"] > slow["mean_samples"]


@pytest.mark.parametrize("name", OURS)
def test_estimates_and_intervals_are_exposed_once_identified(name):
    instance, agent = instances.jump_around(), agents.make(name)
    agent.reset(instance.problem(), np.random.default_rng(0))
    with pytest.raises(NotIdentifiedError):
        _ = agent.estimates
    assert np.isinf(agent.intervals).all()
    sizes = {len(pickle.dumps(agent)) for _ in looks(agent, instance)}
    low, high = agent.intervals.T
    assert ((low < instance.values) & (instance.values < high)).all()
    assert ((low < agent.estimates) & (agent.estimates < high)).all()
    low, high = agent.gap_intervals.T
    assert ((low <= instance.gaps) & (instance.gaps <= high)).all()
    assert max(sizes) < 1.5 * min(sizes)


@pytest.mark.parametrize("option", [{"tolerance": -1}, {"growth": 0}, {"burn_in": 0.5}])
def test_bad_options_are_named(option):
    with pytest.raises(InputError, match=next(iter(option))):
        agents.make("track-iv", **option)


def test_certified_iv_needs_only_a_proxy_for_epsilon():
    bare = Problem(np.eye(2), np.eye(2))
    with pytest.raises(NotApplicableError, match="epsilon_bound"):
        agents.make("certified-iv").reset(bare, np.random.default_rng(0))
    agent = agents.make("certified-iv", epsilon_bound=1)
    agent.reset(bare, np.random.default_rng(0))
    assert agent.guarantee == "proved"
    agent.reset(dataclasses.replace(bare, epsilon_bound=2), np.random.default_rng(0))
    assert agent.guarantee == "empirical"


def escapes(instance, seed, delta, shrink=1.0):
    """Whether θ ever leaves the ellipsoid, and whether it ever leaves a half-space of the best."""
    agent = agents.make(
        "certified-iv", epsilon_bound=shrink * instance.noise.epsilon_bound, growth=0.3
    )
    outside = cut_off = False
    pairs = None

    def follow(batch):
        # The agent forgets a pair at the very look that matters: the one that drops a target.
        nonlocal pairs
        (pairs := copy.deepcopy(agent.pairs)).add(batch)
        return batch

    for _ in looks(agent, instance, seed, delta=delta, change=follow):
        if (ellipsoid := agent.ellipsoid).root is not None:
            outside |= (
                np.linalg.norm(np.linalg.solve(ellipsoid.root, instance.theta - ellipsoid.centre))
                > 1
            )
        towards_rival = (pairs.second == instance.best) * 1.0 - (pairs.first == instance.best)
        noise = towards_rival * (pairs.sums @ np.append(-instance.theta, 1))
        cut_off |= (noise > pairs.margins(agent.proxy, agent.pair_delta)).any()
    return outside, cut_off


@pytest.mark.parametrize(
    "instance", [WEAK, CLOSE, instances.linear_sem()], ids=["weak", "close", "linear"]
)
def test_the_confidence_set_covers_at_all_times_under_adaptive_sampling(instance):
    share = certified_iv.ELLIPSOID_SHARE
    outside, cut_off = np.sum([escapes(instance, seed, 0.5) for seed in range(100)], axis=0)
    assert excess_p_value(outside, 100, 0.5 * share) > 0.05
    assert excess_p_value(cut_off, 100, 0.5 * (1 - share)) > 0.05


def test_the_coverage_check_fails_under_a_proxy_that_is_too_small():
    outside, cut_off = np.mean(
        [escapes(CLOSE, seed, 0.1, shrink=0.2) for seed in range(60)], axis=0
    )
    assert min(outside, cut_off) > 0.15


def test_each_pairs_bound_is_the_least_lead_over_its_confidence_set():
    instance, agent = instances.linear_sem(theta=[1e-3, 0, 0]), agents.make("certified-iv")
    for _ in looks(agent, instance, delta=0.01):
        if agent.seen.total > 5000:
            break
    ellipsoid, pairs = agent.ellipsoid, agent.pairs
    margins = pairs.margins(agent.proxy, agent.pair_delta)
    u = cp.Variable(3)
    theta = ellipsoid.centre + ellipsoid.root @ u
    least = [
        [
            cp.Problem(
                cp.Minimize(sign * v @ theta),
                [cp.norm(u) <= 1, sign * (s[-1] - s[:-1] @ theta) <= m],
            ).solve()
            for v, s, m in zip(pairs.directions, pairs.sums, margins, strict=True)
        ]
        for sign in (1, -1)
    ]
    bounds = pairs.lower_bounds(ellipsoid, agent.proxy, agent.pair_delta)
    assert bounds == pytest.approx(np.array(least), abs=1e-6)
    assert (bounds[0] > ellipsoid.bounds(pairs.directions)[:, 0] + 1e-3).any()


@pytest.mark.parametrize("name", OURS)
def test_hundreds_of_targets_are_handled(name):
    points = np.random.default_rng(0).normal(size=(300, 4))
    instance = instances.linear_sem(targets=points, theta=[1, 0.5, 0, 0])
    assert row(instance, name, 2, hide_gamma=True)["identification_rate"] == 1
