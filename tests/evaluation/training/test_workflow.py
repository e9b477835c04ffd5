"""Training as a study needs it: hyper-parameters, several seeds, logs, checkpoints and curves."""

import json

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from agents import PolicyAgent
from agents.policy import Greedy
from cpet_gym import InputError
from evaluation.inputs.environments import resolve_environment
from evaluation.training import play, train
from evaluation.training.curve import Scorer
from evaluation.training.task import TrainingTask

NUDGES = "CPETLB-NudgesIdentify-v0"
SHORT = {"budget": 80, "pulls_per_action": 20}
TASK = f"{NUDGES}(budget=80, pulls_per_action=20)"
SMALL = {"n_envs": 4, "n_steps": 8}


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("algo", "sizes", "steps", "shares"),
    [
        ("ppo", SMALL, 32, [1]),
        ("ppo", SMALL, 128, [1, 3 / 4, 1 / 2, 1 / 4]),
        ("a2c", SMALL, 40, [1, 8 / 40]),
        ("dqn", {"n_envs": 4, "train_freq": 2, "learning_starts": 0}, 16, [1, 1 / 2]),
    ],
)
def test_every_update_learns_at_the_rate_of_its_rollouts_start(
    algo, sizes, steps, shares, monkeypatch
):
    rates = []
    monkeypatch.setattr(
        "stable_baselines3.common.base_class.update_learning_rate",
        lambda optimizer, rate: rates.append(rate),
    )
    train(TASK, algo, steps, hyperparams=sizes | {"learning_rate": "lin_0.01"}, imitate=False)
    assert rates == pytest.approx([0.01 * share for share in shares])


def test_hyper_parameters_reach_the_algorithm_as_rl_zoo_writes_them(cpet):
    given = ["n_envs:3", "n_steps=4", "learning_rate:lin_0.5", "policy_kwargs:dict(net_arch=[5,6])"]
    assert cpet("train", TASK, "--steps", 12, "--hyperparams", *given)[0] == 0
    model = PPO.load("policy.zip")
    assert (model.n_envs, model.n_steps, model.gamma) == (3, 4, 1)
    assert model.policy.optimizer.param_groups[0]["lr"] == 0.5
    assert PolicyAgent.load("policy.zip").policy.network.row.out_features == 5


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("n_step:4", "Did you mean 'n_steps'"),
        ("seed:4", "unexpected keyword argument 'seed'"),
        ("n_steps", "NAME:VALUE"),
        ("n_steps:0", "n_steps must be"),
        ("n_steps:2, n_steps=3", "once"),
        ("gamma:2", "gamma must be in [0, 1]"),
        ("ent_coef:'a'", "must be a number"),
        ("learning_rate:lin_x", "a schedule such as"),
        ("learning_rate:open('x', 'w')", "must be a literal"),
        ("stats_window_size:-1", "stats_window_size must be"),
        ("policy_kwargs:dict(net_arch=dict(pi=[8]))", "net_arch must be two widths"),
        ("batch_size:1", "ppo refuses"),
        ("policy_kwargs:dict(depth=3)", "ppo refuses"),
        ("learning_rate:1e30", "diverged"),
    ],
)
def test_a_bad_hyper_parameter_gets_one_message_and_no_file(cpet, tmp_path, entry, message):
    status, _, error = cpet("train", TASK, "--steps", 64, "--hyperparams", entry)
    assert (status, list(tmp_path.iterdir())) == (2, [])
    assert message in error


@pytest.mark.parametrize("value", [0, (1, "episode"), (1, "day"), "a"])
def test_dqn_refuses_a_train_freq_that_it_could_not_follow(value):
    with pytest.raises(InputError, match="train_freq"):
        train(TASK, "dqn", 8, hyperparams={"train_freq": value})


def test_several_seeds_are_the_single_runs_and_score_as_one_group(cpet):
    status, printed, _ = cpet("train", TASK, "--steps", 32, "--seed", 9, "--seeds", 2)
    assert status == 0
    assert "--agent 'policy-seed*.zip'" in printed
    train(TASK, steps=32, out="alone", seed=10)
    alone, *pair = (
        PPO.load(name).policy.parameters_to_vector()
        for name in ("alone", "policy-seed9", "policy-seed10")
    )
    assert [np.array_equal(alone, weights) for weights in pair] == [False, True]
    printed = cpet("run", TASK, "--agent", "policy-seed*.zip", "--trials", 4, "--json")[1]
    (row,) = json.loads(printed)["results"]
    assert (row["agent"], row["members"], row["trials"]) == ("policy-seed*.zip", 2, 4)
    train(TASK, "a2c", 32, "policy-seed11")
    assert "differ in algo" in cpet("run", TASK, "--agent", "policy-seed*.zip", "--trials", 1)[2]
    assert "no policy file matches" in cpet("run", TASK, "--agent", "none*.zip")[2]


@pytest.mark.parametrize("algo", ["ppo", "dqn"])
def test_an_interrupted_training_resumes_from_its_latest_checkpoint(algo, tmp_path):
    seen = []

    def run(stop_at=None, **changes):
        def progress(taken, _):
            seen.append(taken)
            if taken == stop_at:
                raise KeyboardInterrupt

        seen.clear()
        sizes = SMALL if algo == "ppo" else {"n_envs": 4}
        options = {"hyperparams": sizes, "save_freq": 32, "progress": progress} | changes
        return train(TASK, algo, 128, **options)

    with pytest.raises(KeyboardInterrupt):
        run(stop_at=80)
    done = run()
    assert (done["resumed_at"], done["steps"], seen[0]) == (64, 128, 68)
    assert sum(point["episodes"] for point in done["curve"]) == 128 // 4
    assert len(list(tmp_path.glob("policy.checkpoints/*.pkl"))) == (algo == "dqn")
    weights = PolicyAgent.load("policy.zip").policy.parameters_to_vector()
    assert (run()["resumed_at"], seen) == (128, [])
    assert np.array_equal(weights, PolicyAgent.load("policy.zip").policy.parameters_to_vector())
    with pytest.raises(InputError, match="seed is 0 there, and 1 here"):
        run(seed=1)
    (tmp_path / "policy.checkpoints/step-128.zip").write_bytes(b"damaged")
    with pytest.raises(InputError, match=r"cannot resume from .*step-128"):
        run()


def test_the_curve_and_the_logs_end_at_what_the_saved_policy_scores(tmp_path):
    done = train(TASK, steps=96, hyperparams=SMALL, curve="curve.png", tensorboard_log="logs")
    options = SHORT | {"hide_gamma": True, "observation_version": 2}
    scorer = Scorer(TrainingTask(resolve_environment(TASK), options), 96)
    saved = PPO.load("policy.zip")
    again = scorer.score(lambda seen: saved.predict(seen, deterministic=True)[0])
    assert done["scores"][-1] == {"steps": 96, **again}
    events = EventAccumulator("logs/policy_1").Reload()
    assert [event.step for event in events.Scalars("eval/success_rate")] == [0, 32, 64, 96]
    assert {"rollout/success_rate", "train/value_loss"} <= set(events.Tags()["scalars"])
    train(TASK, steps=32, hyperparams=SMALL, out="other/policy", tensorboard_log="logs")
    assert sorted(path.name for path in tmp_path.glob("logs/*")) == ["policy_1", "policy_2"]
    train(TASK, steps=96, hyperparams=SMALL, out="unwatched")
    unwatched = PPO.load("unwatched").policy.parameters_to_vector()
    assert np.array_equal(saved.policy.parameters_to_vector(), unwatched)


def test_after_imitation_a_smaller_batch_has_a_lower_learning_rate():
    def first_rate(copies, imitate):
        train(TASK, steps=1, hyperparams={"n_envs": copies}, imitate=imitate, force=True)
        return PPO.load("policy.zip").policy.optimizer.param_groups[0]["lr"]

    assert first_rate(16, True) == pytest.approx(2 * first_rate(8, True))
    assert first_rate(16, True) < first_rate(16, False) / 10


def test_imitation_starts_a_policy_near_greedy(monkeypatch):
    monkeypatch.setattr("evaluation.training.imitation.updates_for", lambda steps: 60)
    envs, scores = gym.make_vec(NUDGES, 300, split="test"), []
    for imitate in (True, False):
        train(
            NUDGES, steps=32, hyperparams=SMALL | {"learning_rate": 0}, imitate=imitate, force=True
        )
        policy = PPO.load("policy.zip").policy
        scores.append(play(envs, lambda x, p=policy: p.predict(x, deterministic=True)[0]).right)
    assert scores[0].mean() > 0.78 > 0.5 > scores[1].mean()
    with pytest.raises(InputError, match="use ppo or a2c"):
        train(NUDGES, "dqn", imitate=True)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
def test_play_takes_a_sync_or_a_wrapped_vector(mode):
    rules = SHORT | {"stop": True, "pull_cost": 0.005}

    def rule(observations):
        return Greedy().actions(observations, stop=True)

    def by_hand(seed):
        env = gym.make(NUDGES, **rules)
        observation, terminated, total = env.reset(seed=seed)[0], False, 0
        while not terminated:
            observation, reward, terminated, _, _ = env.step(rule(observation))
            total += reward
        return total

    sync = gym.make_vec(NUDGES, 5, "sync", {"autoreset_mode": mode}, **rules)
    assert play(sync, rule).returns == pytest.approx([by_hand(seed) for seed in range(5)])
    native = gym.make_vec(NUDGES, 5, autoreset_mode=mode, **rules)
    wrapped = gym.wrappers.vector.DictInfoToList(gym.wrappers.vector.ClipReward(native, 0, 0.1))
    assert np.array_equal(play(wrapped, rule), play(native, rule))


@pytest.mark.parametrize("mode", [None, "sync"])
def test_play_refuses_a_base_environment_before_any_step(mode):
    with pytest.raises(InputError, match="not an identification task"):
        play(gym.make_vec("CPETLB-Compliance-v0", 2, mode), None)
