"""The grid from which `greedy` has its defaults, on training instances of Nudges."""

import gymnasium as gym

from agents.policy import Greedy
from evaluation.training import play

TASK, EPISODES, COST = "CPETLB-NudgesIdentify-v0", 12_000, 1.5e-4


def best(option: str, values: tuple[float, ...], fixed: dict[str, float], **rules: float) -> float:
    """The value of `option` with the highest mean return."""
    envs, returns = gym.make_vec(TASK, EPISODES, **rules), {}
    for value in values:
        rule = Greedy(**fixed, **{option: value})
        played = play(envs, lambda seen, rule=rule: rule.actions(seen, envs.task.stop))
        returns[value] = played.returns.mean()
        print(
            f"{option}={value}: {returns[value]:.3f}, {played.pulls.mean():.0f} pulls", flush=True
        )
    return max(returns, key=returns.__getitem__)


if __name__ == "__main__":
    optimism = best("optimism", (0, 0.5, 1, 2, 4), {})
    grid = (0.4, 0.7, 1, 1.4, 2, 2.8)
    impatience = best("impatience", grid, {"optimism": optimism}, stop=True, pull_cost=COST)
    print(f"best: {optimism=}, {impatience=}")
