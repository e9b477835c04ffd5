"""A policy is scored on the estimator's answer only if its wrappers leave the answer to that."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium import wrappers as w
from stable_baselines3 import A2C
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from agents import PolicyAgent
from cpet_gym import IdentifyEnv, InputError, ProtocolError, families
from evaluation import evaluate

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TASK = "CPETLB-JumpAroundIdentify-v0"
K = T = 6


def task(**rules):
    return gym.make(TASK, budget=120, pulls_per_action=10, **rules)


class Answering(gym.Wrapper):
    """Pays for the answer in the action, at the end or at every step."""

    def __init__(self, env, space, split, every_step=False):
        super().__init__(env)
        self.action_space, self.split, self.every_step = space, split, every_step

    def step(self, action):
        pull, answer = self.split(action)
        observation, _, ended, cut, info = self.env.step(int(pull))
        is_paid = (ended or self.every_step) and answer == self.unwrapped.instance.best
        return observation, float(is_paid), ended, cut, info


class AnswerActions(gym.Wrapper):
    action_space = spaces.Discrete(K + T)

    def step(self, action):
        if action < K:
            return self.env.step(action)
        right = action - K == self.unwrapped.instance.best
        return self.observation_space.sample(), float(right), True, False, {}


class AnswerStep(gym.Wrapper):
    is_asking = False

    def step(self, action):
        observation, _, self.is_asking, *_ = self.env.step(action)
        return observation, 0.0, False, False, {}


class Priced(gym.Wrapper):
    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return observation, reward - 0.01 * action, *rest


class LastActionAnswers(gym.Wrapper):
    moves = 0

    def step(self, action):
        self.moves += 1
        if self.moves < 12:
            return self.env.step(action)
        right = action == self.unwrapped.instance.best
        return self.observation_space.sample(), float(right), True, False, {}


class OwnEstimator(gym.Wrapper):
    def step(self, action):
        observation, reward, ended, cut, info = self.env.step(action)
        return observation, reward, ended, cut, info | {"recommendation": 0} if ended else info


class Restarting(gym.Wrapper):
    def step(self, action):
        answer = self.env.step(action)
        self.env.reset()
        return answer


def dropping(space, pull):
    return lambda env: w.TransformAction(env, pull, space)


def answering(*arguments):
    return lambda env: Answering(env, *arguments)


PAIR, FLAT = spaces.MultiDiscrete([K, T]), spaces.Discrete(K * T)
NAMED = spaces.Dict(pull=spaces.Discrete(K), answer=spaces.Discrete(T))
JUDGED, IDLE = "against the truth", "changes no pull"
OWN_ANSWERS = {
    "a pair": (answering(PAIR, tuple), JUDGED),
    "a dict": (answering(NAMED, lambda a: (a["pull"], a["answer"])), JUDGED),
    "one number": (answering(FLAT, lambda a: divmod(a, T)), JUDGED),
    "scores": (
        answering(spaces.Box(0, 1, (K + T,)), lambda a: (a[:K].argmax(), a[K:].argmax())),
        JUDGED,
    ),
    "the last pull": (answering(spaces.Discrete(K), lambda a: (a, a)), JUDGED),
    "the last pull, with prices": (
        lambda env: Priced(Answering(env, spaces.Discrete(K), lambda a: (a, a))),
        JUDGED,
    ),
    "a last action that pulls nothing": (LastActionAnswers, JUDGED),
    "paid at every step": (answering(PAIR, tuple, True), "cannot run in a trial"),
    "actions that end it": (AnswerActions, f"{JUDGED}|cannot run in a trial"),
    "a step after the last pull": (AnswerStep, "another action after the last pull"),
    "an estimator of its own": (OwnEstimator, "a recommendation of their own"),
    "a reset at each step": (Restarting, "reset the task in the middle"),
    "a pair, judged elsewhere": (dropping(PAIR, lambda a: a[0]), IDLE),
    "a tuple, judged elsewhere": (dropping(spaces.Tuple(NAMED.values()), lambda a: a[0]), IDLE),
    "one number, judged elsewhere": (dropping(FLAT, lambda a: a // T), IDLE),
}


@pytest.mark.parametrize(("wrapper", "cause"), OWN_ANSWERS.values(), ids=OWN_ANSWERS)
def test_a_policy_that_names_its_own_answer_is_refused(wrapper, cause):
    with pytest.raises(InputError, match=cause):
        PolicyAgent(lambda seen: 0, env=w.FrameStackObservation(Monitor(wrapper(task())), 2))


def test_so_is_a_live_model_under_vector_wrappers_and_its_file(tmp_path):
    envs = VecNormalize(DummyVecEnv([lambda: Answering(task(), PAIR, tuple)]))
    model = A2C("MlpPolicy", envs, policy_kwargs={"net_arch": []})
    model.save(tmp_path / "model.zip")
    with pytest.raises(InputError, match=rf"Answering\) judge .* {JUDGED}"):
        evaluate(TASK, model, 1)
    with pytest.raises(InputError, match="its actions are MultiDiscrete"):
        evaluate(TASK, tmp_path / "model.zip", 1)


def test_so_is_one_whose_vector_wrapper_judges_it_but_not_one_that_only_reads_the_info():
    class Reading(gym.vector.VectorWrapper):
        def step(self, actions):
            observations, rewards, ended, cut, infos = self.env.step(actions)
            if ended.any():
                rewards = self.pay(actions, infos)
            return observations, rewards, ended, cut, infos

        def pay(self, actions, infos):
            return infos["is_success"] * 2.0

    class Judging(Reading):
        def pay(self, actions, infos):
            return actions == self.unwrapped.instances.truth.gaps.argmin(axis=1)

    assert PolicyAgent(min, env=Reading(gym.make_vec(TASK, 2))).wrappers.names == ("Reading",)
    with pytest.raises(InputError, match=r"\(Judging\) cannot end an episode without the truth"):
        PolicyAgent(min, env=Judging(gym.make_vec(TASK, 2)))


@pytest.mark.parametrize("answer", [(1, 0), [1, 0], np.array([1, 0]), {"pull": 1, "answer": 0}])
def test_so_is_a_function_that_gives_an_answer_beside_its_pull(answer):
    with pytest.raises(ProtocolError):
        evaluate(TASK, lambda seen: answer, 1)


class Repeating(gym.Wrapper):
    action_space = spaces.MultiDiscrete([K, 3])

    def step(self, action):
        for _ in range(action[1] + 1):
            answer = self.env.step(action[0])
            if answer[2]:
                break
        return answer


class PaidByGap(gym.Wrapper):
    def step(self, action):
        observation, _, ended, cut, info = self.env.step(action)
        gap = self.unwrapped.instance.gaps[info["recommendation"]] if ended else 0.0
        return observation, -gap, ended, cut, info


class PaidByRegret(gym.Wrapper):
    pulled = ()

    def step(self, action):
        observation, reward, ended, *rest = self.env.step(action)
        self.pulled += (action,)
        regret = self.unwrapped.instance.gaps[list(self.pulled)].sum() if ended else 0.0
        return observation, reward - regret, ended, *rest


class Masked(gym.ActionWrapper):
    action_space = spaces.Discrete(K + 1)

    def action_masks(self):
        return np.arange(K + 1) > 0

    def action(self, action):
        assert action > 0
        return action - 1


class LoggingTheFamily(gym.Wrapper):
    def step(self, action):
        answer = self.env.step(action)
        if answer[2]:
            self.last_family = self.unwrapped.family
        return answer


SCORES = spaces.Box(0, 1, (K,))
PULLS_ALONE = {
    "a count of repeats": (Repeating, np.array([1, 2])),
    "scores, paid by the gap": (lambda e: PaidByGap(dropping(SCORES, np.argmax)(e)), np.eye(K)[1]),
    "paid by the pulls' regret": (PaidByRegret, 1),
    "masks": (Masked, 2),
    "a log of what a trial lacks": (lambda env: LoggingTheFamily(Masked(env)), 2),
    "spare actions": (dropping(spaces.Discrete(K + 2), lambda a: a % K), K + 1),
}


@pytest.mark.parametrize(("wrapper", "action"), PULLS_ALONE.values(), ids=PULLS_ALONE)
def test_a_wrapper_that_only_recodes_the_pulls_or_shapes_the_reward_is_scored(wrapper, action, run):
    pulls = run(PolicyAgent(lambda seen: action, env=wrapper(task())))
    assert pulls.sum(axis=0).tolist() == [0, 120, 0, 0, 0, 0]


class Hinting(gym.Wrapper):
    """Keeps the spaces, and so looks like a wrapper that only watches."""

    def step(self, action):
        observation, *rest = self.env.step(action)
        return observation + self.unwrapped.instance.best + 1, *rest


class ShowingTheLeader(gym.Wrapper):
    def step(self, action):
        observation, *rest, info = self.env.step(action)
        return observation + info.get("recommendation", 0), *rest, info


@pytest.mark.parametrize("wrapper", [Hinting, ShowingTheLeader])
def test_a_wrapper_that_would_show_a_policy_something_else_in_a_trial_is_refused(wrapper):
    with pytest.raises(InputError, match=rf"\({wrapper.__name__}\) change its observations"):
        PolicyAgent(lambda seen: 0, env=wrapper(task(full_info=True)))


class OwnRules(IdentifyEnv):
    def step(self, action):
        return super().step(action // T)


def test_a_subclass_with_rules_of_its_own_is_not_taken_for_the_task():
    env = OwnRules(families.jump_around)
    with pytest.raises(InputError, match="OwnRules has its own step"):
        PolicyAgent(lambda seen: 0, env=env)
    with pytest.raises(InputError, match=r"would bypass OwnRules\.step"):
        evaluate(env, "round-robin", 1)


def test_a_time_limit_that_cuts_a_tasks_episodes_is_not_ignored():
    with pytest.raises(InputError, match="would bypass the limit of 11 steps"):
        evaluate(task(max_episode_steps=11), "round-robin", 1)
    assert evaluate(task(max_episode_steps=12), "round-robin", 1)[0].trials[0].samples == 120
