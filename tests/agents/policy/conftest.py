import numpy as np
import pytest

from cpet_gym import CPETEnv, instances


@pytest.fixture(scope="session")
def run():
    """Play an agent to its end. Gives its proposals."""

    def run(agent, instance=None, seed=0, **settings):
        instance = instances.jump_around() if instance is None else instance
        env, proposals = CPETEnv(instance), []
        env.reset(seed=seed)
        agent.reset(instance.problem(**settings), np.random.default_rng(seed))
        while not agent.done:
            proposals.append(agent.propose())
            agent.update(env.pull(proposals[-1]))
        return np.array(proposals)

    return run
