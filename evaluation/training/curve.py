"""The learning curve: how the training episodes went."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from agents.policy.greedy import Greedy
from cpet_gym import Task
from cpet_gym.support.errors import InputError
from cpet_gym.tasks.vector import IdentifyVectorEnv
from evaluation.support import plotting
from evaluation.training.episodes import play, take_turns

POINTS = 40
REFERENCE_EPISODES = 2000


def check_picture(path: str | os.PathLike[str]) -> str | os.PathLike[str]:
    """Refuse a kind of picture that could not be drawn, before any training is lost to it."""
    if Path(path).suffix.lower() not in (".png", ".svg", ".pdf", ".jpg", ".jpeg"):
        raise InputError(f"cannot draw {os.fspath(path)!r}: use .png, .svg, .pdf or .jpg")
    return path


class Curve:
    """Sums over the episodes that end in each stretch of a training run."""

    def __init__(self, task: Task, steps: int) -> None:
        self._task, self._steps = task, steps
        self._sums, self._ends = np.zeros((POINTS, 5)), np.zeros(POINTS, dtype=np.int64)

    def add(self, taken: int, infos: list[dict[str, Any]]) -> None:
        """Count the episodes with these last infos, which ended after `taken` steps."""
        if infos:
            right, pulls = np.array([(info["is_success"], info["pulls"]) for info in infos]).T
            returns = right - self._task.pull_cost * pulls
            point = min((taken - 1) * POINTS // self._steps, POINTS - 1)
            self._sums[point] += (
                len(infos),
                right.sum(),
                pulls.sum(),
                returns.sum(),
                returns @ returns,
            )
            self._ends[point] = taken

    def points(self) -> list[dict[str, float]]:
        """The means in each stretch, with the standard error of the return."""
        return [
            {
                "steps": steps,
                "episodes": int(count),
                "right": right / count,
                "pulls": pulls / count,
                "return": gained / count,
                "error": max(squares - gained**2 / count, 0.0) ** 0.5 / count,
            }
            for steps, (count, right, pulls, gained, squares) in zip(
                self._ends.tolist(), self._sums.tolist(), strict=True
            )
            if count
        ]

    def draw(self, path: Path, title: str, family: Any) -> None:
        """Draw the curve, with the levels of the hand-written rules on `family` if it is given."""
        from matplotlib.ticker import EngFormatter

        points, figure = self.points(), plotting.new_figure()
        steps, mean, error = (
            np.array([point[name] for point in points]) for name in ("steps", "return", "error")
        )
        axes, colour = figure.subplots(), plotting.COLOURS[0]
        axes.plot(steps, mean, ".-", color=colour, label="training episodes, with 95% band")
        axes.fill_between(
            steps, mean - 1.96 * error, mean + 1.96 * error, color=colour, alpha=0.2, lw=0
        )
        for index, (name, level) in enumerate(self._references(family).items() if family else ()):
            axes.axhline(
                level, color=plotting.COLOURS[index + 1], ls=("--", ":")[index], label=name
            )
        worth = "return: right answers less the cost of pulls"
        axes.set(xlabel="steps", ylabel=worth if self._task.pull_cost else "share of right answers")
        axes.set_xlim(0, max([self._steps, *steps]))
        axes.set_title(plotting.label(title), fontsize="medium", wrap=True)
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        figure.legend(loc="outside lower center", ncols=3, frameon=False)
        plotting.save(figure, path)

    def _references(self, family: Any) -> dict[str, float]:
        task = replace(self._task, observation_version=2)
        names = (
            "budget",
            "pulls_per_action",
            "hide_gamma",
            "stop",
            "pull_cost",
            "observation_version",
        )
        # A short run must not wait long for its picture.
        episodes = min(
            max(self._steps * task.pulls_per_action // task.budget, 100), REFERENCE_EPISODES
        )
        envs = IdentifyVectorEnv(family, episodes, **{name: getattr(task, name) for name in names})
        rules = {
            "greedy": lambda seen: Greedy().actions(seen, task.stop),
            "round-robin": take_turns(task),
        }
        return {name: float(play(envs, rule).returns.mean()) for name, rule in rules.items()}
