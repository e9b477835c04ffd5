"""The registered identification tasks. Each takes the arguments of `IdentifyEnv`."""

from __future__ import annotations

from functools import partial
from typing import Any, ClassVar

import gymnasium as gym

from cpet_gym.instances import families
from cpet_gym.support import checks
from cpet_gym.tasks.single import IdentifyEnv


class RegisteredTask(IdentifyEnv):
    """A task with its own family and budget."""

    defaults: ClassVar[dict[str, Any]]

    def __init__(self, **arguments: Any) -> None:
        owner = type(self).__name__.removesuffix("Env")
        checks.call(partial(IdentifyEnv.__init__, self), self.defaults | arguments, owner)


class JumpAroundIdentifyEnv(RegisteredTask):
    """Find the best of six levels in 600 pulls, on a fresh JumpAround instance each episode."""

    defaults: ClassVar = {"family": families.jump_around, "budget": 600}


class MembershipIdentifyEnv(RegisteredTask):
    """Find the best of six levels in 2,400 pulls, on a fresh Membership instance each episode."""

    defaults: ClassVar = {"family": families.membership, "budget": 2400}


TASKS: dict[str, type[RegisteredTask]] = {
    f"CPETLB-{env.__name__.removesuffix('Env')}-v0": env for env in RegisteredTask.__subclasses__()
}

for _id, _task in TASKS.items():
    gym.register(_id, f"{_task.__module__}:{_task.__name__}")
