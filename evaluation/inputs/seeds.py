"""From a run's one seed to the streams of each trial."""

import numpy as np


def trial_seeds(seed: int, number: int) -> tuple[int, int, int]:
    """Independent seeds for trial `number`: of the noise, the agent and the instance."""
    noise, agent, instance = np.random.SeedSequence(seed, spawn_key=(number,)).generate_state(
        3, np.uint64
    )
    return int(noise), int(agent), int(instance)
