"""The other libraries themselves. `make recipes` installs them; elsewhere these tests skip."""

import gymnasium as gym
import numpy as np
import pytest
import torch

from agents import PolicyAgent
from cpet_gym import ENVIRONMENTS, TASKS, InputError
from docs.tools import recipes
from evaluation import analyze, evaluate, plan
from examples.my_agent import MyAgent

TASK = "CPETLB-NudgesIdentify-v0"


def network():
    torch.manual_seed(0)
    rows = torch.nn.Unflatten(-1, (16, 20))
    return torch.nn.Sequential(rows, torch.nn.Linear(20, 1), torch.nn.Flatten(-2))


def pulls(policy):
    return [trial.pulls for trial in evaluate(TASK, [policy], 3)[0].trials]


@pytest.mark.parametrize("name", [*ENVIRONMENTS, *TASKS])
def test_torchrl_makes_and_checks_every_id(name, log_file):
    envs = pytest.importorskip("torchrl.envs")
    env = envs.GymEnv(name, **({"log": str(log_file)} if "Replay" in name else {}))
    envs.check_env_specs(env)
    assert len(env.rollout(3)) == 3


def test_torchrl_reads_a_full_info():
    envs = pytest.importorskip("torchrl.envs")
    env = envs.GymEnv(TASK, full_info=True).auto_register_info_dict()
    episode = env.rollout(100)["next"]
    assert episode["pulls"].tolist() == list(range(20, 1281, 20))
    assert episode["is_success"].flatten().tolist() == (episode["reward"] > 0).flatten().tolist()


def test_a_torchrl_actor_plays_as_its_network_and_transforms_get_the_recipe():
    envs = pytest.importorskip("torchrl.envs")
    from tensordict.nn import TensorDictModule
    from torchrl.modules import ProbabilisticActor, QValueActor

    logits = TensorDictModule(network(), ["observation"], ["logits"])
    actor = ProbabilisticActor(
        logits, ["logits"], distribution_class=torch.distributions.Categorical
    )
    values = QValueActor(network(), action_space="one_hot")
    assert pulls(actor) == pulls(values) == pulls(network())
    transformed = envs.TransformedEnv(envs.GymEnv(TASK), envs.StepCounter())
    with pytest.raises(InputError, match="def policy"):
        PolicyAgent(actor, env=transformed)
    with pytest.raises(InputError, match="def policy"):
        pulls(TensorDictModule(network(), ["normalised"], ["logits"]))


def test_tianshous_policies_and_algorithms_play_as_their_network():
    pytest.importorskip("tianshou")
    from tianshou.algorithm import DQN
    from tianshou.algorithm.modelfree.dqn import DiscreteQLearningPolicy
    from tianshou.algorithm.modelfree.reinforce import DiscreteActorPolicy
    from tianshou.algorithm.optim import AdamOptimizerFactory

    class Model(torch.nn.Sequential):
        def forward(self, obs, state=None, info=None):
            return super().forward(torch.as_tensor(obs)), state

    actions = gym.make(TASK).action_space
    actor = DiscreteActorPolicy(actor=Model(network()), action_space=actions)
    values = DiscreteQLearningPolicy(model=Model(network()), action_space=actions, eps_inference=1)
    algorithm = DQN(policy=values, optim=AdamOptimizerFactory())
    assert pulls(actor) == pulls(values) == pulls(algorithm) == pulls(network())
    assert pulls(PolicyAgent(actor, deterministic=False)) != pulls(actor)


@pytest.mark.parametrize("name", [TASK, "CPETLB-Compliance-v0"])
def test_skrl_detects_a_native_vector(name):
    wrappers = pytest.importorskip("skrl.envs.wrappers.torch")
    envs = wrappers.wrap_env(gym.make_vec(name, 4, render_mode="ansi"))
    envs.reset()
    assert envs.step(torch.zeros((4, 1), dtype=torch.int64))[1].shape == (4, 1)
    assert len(envs.render()) == 4


def test_an_skrl_model_gets_a_recipe_that_works():
    models = pytest.importorskip("skrl.models.torch")

    class Own(models.CategoricalMixin, models.Model):
        __init__ = models.Model.__init__

        def compute(self, inputs, role=""):
            return network()(inputs["observations"]), {}

    model = Own(device="cpu")
    with pytest.raises(InputError, match="def policy") as caught:
        pulls(model)
    names = {"model": model, "torch": torch}
    exec("if True:\n" + str(caught.value).partition("\n")[2], names)
    assert pulls(names["policy"]) == pulls(network())


@pytest.mark.filterwarnings("ignore:.*is set to None")
def test_minari_records_a_full_info_and_makes_the_task_again(tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env = minari.DataCollector(gym.make(TASK, full_info=True), record_infos=True)
    env.reset(seed=0)
    rewards = [env.step(step % 16)[1] for step in range(64)]
    dataset = env.create_dataset("nudges/test-v0")
    assert np.array_equal(dataset[0].infos["is_success"], [0, *rewards])
    assert dataset.recover_environment().unwrapped.task == env.unwrapped.task


def test_polars_and_duckdb_tables_give_what_their_file_gives(tmp_path):
    polars, duckdb = pytest.importorskip("polars"), pytest.importorskip("duckdb")
    rng = np.random.default_rng(0)
    mail = rng.random(5000) < np.where(np.arange(5000) < 2000, 0.2, 0.5)
    pro = rng.random(5000) < 0.2 + 0.5 * mail
    frame = polars.DataFrame(
        {
            "user_id": [f"user number {n:09}" for n in range(5000)],
            "period": np.datetime64("2031-05-12", "ms") + 30_000 * np.arange(5000),
            "encouragement": np.where(mail, "mail", "none"),
            "treatment": pro,
            "outcome": rng.normal(pro).round(2),
        }
    )
    frame.write_csv(tmp_path / "log.csv")
    expected = analyze(tmp_path / "log.csv").differences[0]
    typed = frame.with_columns(
        polars.col("encouragement").cast(polars.Categorical),
        polars.col("period").dt.replace_time_zone("UTC"),
        polars.col("outcome").cast(polars.Decimal(9, 2)),
    )
    for table in frame, typed, duckdb.read_csv(str(tmp_path / "log.csv")):
        found = analyze(table)
        assert found.differences[0]["interval"] == pytest.approx(expected["interval"], rel=1e-3)
        assert (found.strata, plan(table, effect=0.5, trials=10).verdict) == (3, "feasible")
    frame = frame.with_columns(before=rng.normal(size=5000))
    arrays = {name: frame[name] for name in ("encouragement", "treatment", "outcome")}
    named = analyze(frame.select(*arrays, "before"), covariate="before")
    assert analyze(**arrays, covariate=frame.select("before")).differences == named.differences
    with pytest.raises(InputError, match="collect"):
        analyze(frame.lazy())


@pytest.mark.parametrize("kind", ["key", "PRNGKey"])
def test_an_agent_that_starts_each_trial_with_the_same_jax_key_is_refused(kind):
    make = getattr(pytest.importorskip("jax").random, kind)

    class Fixed(MyAgent):
        def __init__(self):
            super().__init__()
            self.key = make(0)

    class Seeded(Fixed):
        def reset(self, problem, rng):
            super().reset(problem, rng)
            self.key = make(rng.integers(2**31))

    with pytest.raises(InputError, match=r"the generator self\.key in the same state"):
        evaluate("CPETLB-Compliance-v0", Fixed, 1)
    assert evaluate("CPETLB-Compliance-v0", Seeded, 1)[0].trials


def test_rllib_plays_an_episode_of_the_task_that_the_recipe_registers(monkeypatch):
    """An environment runner needs no cluster, so none is started."""
    monkeypatch.setenv("RAY_ENABLE_AUTO_CONNECT", "0")
    runners = pytest.importorskip("ray.rllib.env.single_agent_env_runner")
    names = {}
    exec(recipes.scripts()["RLlib"], names)
    (episode,) = runners.SingleAgentEnvRunner(config=names["config"]).sample(num_episodes=1)
    assert (len(episode), episode.get_infos(-1)["pulls"]) == (64, 1280)
    assert np.count_nonzero(episode.get_rewards()) > 1  # Its settings ask for the dense reward.
