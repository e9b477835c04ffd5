"""The native vectors against Gymnasium's native CartPole vector, in CPU time.

`python benchmarks/vector.py CHECKOUT` also times a single task against another checkout's.
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path

import gymnasium as gym
import numpy as np
from measure import in_checkout, report

COPIES, REPEATS = 1024, 9

RUNS = {
    "JumpAround": (2100, {"at_least": 2}),
    "JumpAroundIdentify": (25, {"at_least": 1 / 100}),
    "MembershipIdentify": (25, {}),
    "NudgesIdentify": (65, {"at_least": 1 / 60}),
    "DriftingIdentify": (33, {}),
}
"""Steps in a run, which include every copy's autoreset, and the target for the rate's ratio."""

EPISODES = """
import sys, time, gymnasium as gym
for name in sys.stdin:
    env = gym.make(name.strip())
    env.reset(seed=0)
    env.step(0)
    start = time.process_time()
    for _ in range(5):
        env.reset()
        for step in range(24):
            env.step(step % 6)
    print((time.process_time() - start) / 120, flush=True)
"""


def stepping(name: str, steps: int) -> Callable[[], float]:
    """A function that takes random steps, and gives the CPU seconds of one."""
    envs = gym.make_vec(name, COPIES, "vector_entry_point")
    envs.reset(seed=0)
    actions = np.random.default_rng(0).integers(envs.single_action_space.n, size=(steps, COPIES))

    def run() -> float:
        start = time.process_time()
        for row in actions:
            envs.step(row)
        return (time.process_time() - start) / steps

    return run


def vectors() -> None:
    """Each id takes turns with CartPole, so that a busy spell slows both alike."""
    cartpole = stepping("CartPole-v1", 1000)
    for name, (steps, target) in RUNS.items():
        run = stepping(f"cpet_gym:CPETLB-{name}-v0", steps)
        ours, theirs = np.median([[run(), cartpole()] for _ in range(REPEATS)], axis=0)
        print(f"{name}: {COPIES / ours:,.0f} steps a second; CartPole: {COPIES / theirs:,.0f}")
        report(f"  over CartPole (1/{ours / theirs:.3g})", theirs / ours, **target)


def single(name: str, other: Path) -> None:
    """Whole episodes of one environment, here and in `other`, by turns."""
    players = [in_checkout(root, EPISODES) for root in (Path(__file__).parents[1], other)]
    times = np.array([[ask(f"cpet_gym:CPETLB-{name}-v0") for ask in players] for _ in range(41)])
    ours, theirs = 1e6 * np.median(times, axis=0)
    print(f"one {name}: {ours:.0f} µs a step, resets included; {theirs:.0f} µs in {other}")
    report("  times as fast", np.median(times[:, 1] / times[:, 0]))


if __name__ == "__main__":
    for checkout in sys.argv[1:]:
        single("JumpAroundIdentify", Path(checkout))
        single("MembershipIdentify", Path(checkout))
    vectors()
