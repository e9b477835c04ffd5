"""What happens beside stable-baselines3's training loop. It needs the `sb3` extra."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

from evaluation.training.checkpoints import Checkpoints
from evaluation.training.curve import SCORES, Curve, Scorer


class Recorder(BaseCallback):
    """Shows progress, fills the learning curve and saves checkpoints.

    It scores and saves between rollouts, when the model has learnt from all its steps so far.

    Args:
        progress: Called with the steps taken.
        scorer: None if the policy is not to be scored.
        checkpoints, save_freq: Where to save, and after how many steps. None for no checkpoints.
    """

    def __init__(
        self,
        curve: Curve,
        progress: Callable[[int], None],
        scorer: Scorer | None,
        checkpoints: Checkpoints | None,
        save_freq: int | None,
    ) -> None:
        super().__init__()
        self._curve, self._progress, self._scorer = curve, progress, scorer
        self._checkpoints, self._save_freq = checkpoints, save_freq

    def _on_training_start(self) -> None:
        self._saved_at = self.model.num_timesteps

    def _on_step(self) -> bool:
        ended = [self.locals["infos"][copy] for copy in np.flatnonzero(self.locals["dones"])]
        self._curve.add(self.num_timesteps, ended)
        self._progress(self.num_timesteps)
        return True

    def _on_rollout_start(self) -> None:
        taken, scores = self.model.num_timesteps, self._curve.scores
        if not scores or taken - scores[-1]["steps"] >= self._curve.steps / SCORES:
            self._score()
        if self._save_freq and taken // self._save_freq > self._saved_at // self._save_freq:
            self._save()

    def _on_training_end(self) -> None:
        taken, scores = self.model.num_timesteps, self._curve.scores
        if not scores or scores[-1]["steps"] < taken:
            self._score()
        if self._saved_at < taken:
            self._save()
        self.logger.dump(taken)

    def _score(self) -> None:
        if self._scorer is None:
            return
        score = self._scorer.score(lambda seen: self.model.predict(seen, deterministic=True)[0])
        self._curve.scores.append({"steps": self.model.num_timesteps, **score})
        # The names are those of stable-baselines3's own `EvalCallback`.
        self.logger.record("eval/success_rate", score["right"])
        self.logger.record("eval/mean_reward", score["return"])
        self.logger.dump(self.model.num_timesteps)

    def _save(self) -> None:
        if self._checkpoints is not None:
            self._checkpoints.save(self.model, self._curve.history())
            self._saved_at = self.model.num_timesteps
