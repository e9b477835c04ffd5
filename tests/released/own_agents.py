"""A user's own agents and wrapper. Each release stored a run of them in `data/*/own_results`.

Those folders hold digests of the classes and functions here, so leave their text as it is.
"""

import sys

import gymnasium as gym
import numpy as np

import agents
from evaluation import evaluate


class Even(agents.BatchAgent):
    def __init__(self, sizes):
        self.sizes, self.batches = sizes, 0

    def start(self):
        self.batches = 0

    def plan(self):
        return np.array(self.sizes)

    def learn(self, batch):
        self.batches += 1

    def recommend(self):
        return 0


class Linear:
    def __init__(self, best):
        self.weights, self.calls = np.eye(3)[best], 0

    def reset(self):
        self.calls = 0

    def predict(self, observation):
        return self.weights.argmax()


def returning(value):
    def function(anything):
        return value

    return function


def run(out, trials, factor=1, size=1, action=1, best=1):
    env = gym.wrappers.TransformReward(gym.make("CPETLB-Compliance-v0"), returning(factor))
    contenders = {"agent": Even([size, 1, 1]), "closure": returning(action), "model": Linear(best)}
    return evaluate(env, contenders, trials, budget=24, out=out)


if __name__ == "__main__":
    run(sys.argv[1], trials=1)
