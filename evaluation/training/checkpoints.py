"""Checkpoints, from which an interrupted training goes on.

Each is a whole policy file, which stable-baselines3's own `save` wrote and its `load` reads.
"""

from __future__ import annotations

import io
import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from agents.policy import archive
from cpet_gym import Task
from cpet_gym.support.errors import InputError

_NAME = re.compile(r"step-(\d+)\.zip")


@dataclass(frozen=True)
class Checkpoints:
    """Those of one seed.

    Attributes:
        recipe: All that decides how the training goes, as JSON data. Only the same one resumes.
    """

    folder: Path
    algo: str
    task: Task
    recipe: dict[str, Any]

    def save(self, model: Any, history: Any) -> None:
        """Keep the model as it is now. `history` is JSON data that `restore` gives back."""
        path = self.folder / f"step-{model.num_timesteps}.zip"
        buffer = path.with_suffix(".pkl")
        # The policy file comes last, and whole or not at all. So its replay buffer is whole too.
        if hasattr(model, "save_replay_buffer"):
            try:
                model.save_replay_buffer(buffer)
            except OSError as error:
                raise InputError(f"cannot write {str(buffer)!r}: {error.strerror}") from None
        training = {"steps": model.num_timesteps, "recipe": self.recipe, "history": history}
        archive.write(path, model, self.algo, self.task, training)
        for older in set(self.folder.glob("step-*.pkl")) - {buffer}:
            older.unlink()  # A buffer takes hundreds of megabytes.

    def latest(self) -> Path | None:
        """The checkpoint with the most steps, if any. Refuses one of another training."""
        names = (_NAME.fullmatch(path.name) for path in self.folder.glob("*.zip"))
        saved = {int(name[1]): self.folder / name[0] for name in names if name}
        if not saved:
            return None
        path = saved[max(saved)]
        before = self._training(path)["recipe"]
        for key, now in json.loads(json.dumps(self.recipe)).items():
            if before.get(key) != now:
                what = f"{key} is {before.get(key)!r} there, and {now!r} here"
                raise InputError(
                    f"{str(self.folder)!r} holds checkpoints of another training: "
                    f"{'the instances have changed' if key == 'instances' else what}. Repeat the "
                    "earlier settings, write to another file, or delete that folder"
                )
        return path

    def restore(self, path: Path, envs: Any) -> tuple[Any, Any]:
        """The model in this checkpoint, ready to learn on `envs`, and its `history`."""
        algorithm = getattr(archive.stable_baselines3(), self.algo.upper())
        try:
            model = algorithm.load(io.BytesIO(archive.read(path)), envs, device="cpu")
            if hasattr(model, "load_replay_buffer"):
                model.load_replay_buffer(path.with_suffix(".pkl"))
        except Exception as error:  # Unpickling can raise anything.
            raise _unusable(path, error) from None
        return model, self._training(path)["history"]

    def _training(self, path: Path) -> dict[str, Any]:
        try:
            training = archive.manifest_of(archive.read(path))["training"]
            return {"recipe": dict(training["recipe"]), "history": training["history"]}
        except Exception as error:  # So can a damaged zip.
            raise _unusable(path, error) from None


def _unusable(path: Path, error: Exception) -> InputError:
    return InputError(
        f"cannot resume from {str(path)!r} ({type(error).__name__}: {error}). Delete it, and the "
        "same command goes on without it"
    )
