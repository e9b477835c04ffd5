"""What the paper's agents and baselines have in common."""

import copy
import pickle

import numpy as np
import pytest

import agents
from cpet_gym import CPETEnv, InputError, NotApplicableError, Problem, instances
from cpet_gym.support.limits import MAX_SAMPLES
from evaluation import evaluate

STOPPING = ["cpeug", "cpeug(constants='theory')", "cpeg-offline(data=1e9)"]
BASELINES = ["ucb-ols", "ucb-iv", "ab-naive", "ab-itt"]
GENERAL = {
    "targets unlike instruments": instances.linear_sem(),
    "spare encouragements": instances.compliance(
        [[0.9, 0.1], [0.5, 0.5], [0.2, 0.8]], [1, 0], [0, 2]
    ),
    "instruments in a subspace": instances.linear_sem(
        [[1, 0, 1], [0, 1, 1], [1, 1, 2]], None, [[1, 0], [0, 1], [0.3, 0.2]], [0.5, 1]
    ),
    "no first-stage noise": instances.soare(3, 0.3),
    "no noise": instances.linear_sem(theta=[0.5, 1], noise_cov=np.zeros((3, 3))),
}


@pytest.mark.parametrize("case", GENERAL)
def test_they_stop_on_the_best_target_of_a_general_instance(case):
    for row in evaluate(GENERAL[case], STOPPING, trials=3, hide_gamma=True).summary():
        assert (row["identification_rate"], row["stopped_rate"]) == (1, 1), row["agent"]


@pytest.mark.parametrize("name", [*STOPPING, "ucb-ols", "ab-naive", "ab-itt"])
def test_a_hidden_and_a_shown_gamma_give_the_same_run(name):
    budget = None if name in STOPPING else 300
    shown, hidden = (
        evaluate("CPETLB-Compliance-v0", [name], 2, budget=budget, hide_gamma=hide)[0].trials
        for hide in (False, True)
    )
    assert [(t.pulls, t.history) for t in shown] == [(t.pulls, t.history) for t in hidden]


@pytest.mark.parametrize(
    "instance",
    [instances.jump_around([1, 1]), instances.linear_sem(theta=[1, 1], noise_cov=np.zeros((3, 3)))],
    ids=["tie", "tie without noise"],
)
def test_cpeug_ends_a_tie_at_the_sample_cap(instance):
    for row in evaluate(instance, STOPPING[:2], trials=1).summary():
        assert (row["stopped_rate"], row["mean_samples"]) == (0, MAX_SAMPLES)


@pytest.mark.parametrize("name", ["cpeg", "cpeug", "cpeg-offline"])
def test_a_tie_driven_far_past_the_cap_never_overflows(name):
    env = CPETEnv(instances.linear_sem(theta=[0, 0], noise_cov=np.zeros((3, 3))))
    env.reset(seed=0)
    agent = agents.make(name)
    agent.reset(env.instance.problem(), np.random.default_rng(0))
    while agent.phase < 520:
        agent.phase += 10 * (agent.phase > 1 and getattr(agent, "stage", None) is None)
        agent.update(env.pull(agent.propose()))
    assert not agent.done


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("cpeg", {}),
        ("cpeug", {}),
        ("cpeug", {"constants": "theory"}),
        ("cpeg-offline", {"data": 10**7}),
        *((name, {}) for name in BASELINES),
    ],
)
def test_part_deliveries_leave_the_rest_owed_and_copies_carry_on_alike(name, options):
    env, agent = CPETEnv(instances.linear_sem()), agents.make(name, **options)
    env.reset(seed=0)
    agent.reset(env.instance.problem(), np.random.default_rng(0))
    assert agent.recommend() in range(4)
    for _ in range(24):
        wanted = agent.propose()
        agent.update(env.pull(wanted // 3))
        rest = env.pull(wanted - wanted // 3)
        following = []
        for twin in (copy.deepcopy(agent), pickle.loads(pickle.dumps(agent)), agent):
            assert np.array_equal(twin.propose(), rest.counts)
            twin.update(rest)
            following.append((twin.propose().tolist(), twin.recommend(), twin.done))
        assert following[0] == following[1] == following[2]


def test_one_agent_object_forgets_its_last_run():
    for name in ["cpeug", "cpeg-offline", *BASELINES]:
        budget = 200 if name in BASELINES else None
        reused, fresh = evaluate("CPETLB-LinearSEM-v0", [agents.make(name), name], 3, budget=budget)
        assert reused.trials == fresh.trials


def test_a_guarantee_is_proved_only_where_the_proof_applies():
    expected = {
        "cpeug": "empirical",
        "cpeug(margin=2)": "empirical",
        "cpeug(constants='theory')": "empirical",
        "cpeug(constants='theory', margin=2)": "proved",
        "cpeug(constants='theory', margin=2, theta_bound=0.1)": "empirical",
        "cpeg-offline": "proved",
        "cpeg-offline(eta_bound=0.1)": "empirical",
        "cpeg-offline(constants='practical')": "empirical",
        **dict.fromkeys(BASELINES, "none"),
    }
    rows = evaluate("CPETLB-Compliance-v0", list(expected), 1, budget=10).summary()
    assert {row["agent"]: row["guarantee"] for row in rows} == expected


@pytest.mark.parametrize("name", ["cpeug", "cpeg-offline"])
def test_a_missing_bound_is_named(name):
    problem = Problem(np.eye(2), np.eye(2), noise_bound=1, eta_bound=1)
    with pytest.raises(NotApplicableError, match=f"{name} needs theta_bound"):
        agents.make(name).reset(problem, np.random.default_rng(0))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("cpeug", {"constants": "theroy"}, "Did you mean 'theory'"),
        ("cpeug", {"gamma_design": "e"}, "unknown gamma_design"),
        ("cpeug", {"theta_design": 1}, "unknown theta_design"),
        ("cpeug", {"constants": "theory", "gamma_min": 0}, "gamma_min must be at least"),
        ("cpeug", {"gamma_min": 0.5}, "no effect unless constants='theory'"),
        ("cpeug", {"margin": 0.5}, "margin must be in"),
        ("cpeug", {"eta_bound": -1}, "eta_bound must be at least 0"),
        ("cpeg-offline", {"data": 0}, "number of pulls, must be from 1"),
        ("cpeg-offline", {"data": True}, "must be a whole number"),
        ("cpeg-offline", {"data": [1, 2]}, "data must be a Batch, a log"),
        ("cpeg-offline", {"data": "missing.csv"}, "missing.csv"),
        ("ucb-iv", {"exploration": -1}, "exploration must be at least 0"),
    ],
)
def test_bad_options_are_refused(name, options, message):
    with pytest.raises(InputError, match=message):
        agents.make(name, **options)
