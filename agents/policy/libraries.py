"""Policies of RL libraries that call their networks in a way of their own.

None of these libraries is imported unless the user's policy comes from it.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from cpet_gym.support.errors import InputError

_TORCHRL_RECIPE = """A trial does not run TorchRL's transforms. Put those that change the \
observation in front of the policy, and score that function:
    def policy(observation):
        return actor(transform(TensorDict(observation=observation)))["logits"]"""

_SKRL_RECIPE = """Score a function of the observation, after the agent's preprocessor if it had one:
    def policy(observation):
        return model.compute({"observations": torch.tensor(observation)[None]}, "policy")[0]"""


def comes_from(library: str, thing: Any) -> bool:
    """Whether `thing`'s class, or one of its bases, belongs to this library."""
    return any(kind.__module__.partition(".")[0] == library for kind in type(thing).__mro__)


def refuse_unplayable(policy: Any, env: Any = None) -> None:
    """Raise, with the recipe that works, if a trial could not show it what training did."""
    if comes_from("torchrl", env):
        raise InputError(f"env is a TorchRL environment. {_TORCHRL_RECIPE}")
    keys = getattr(policy, "in_keys", None) if comes_from("tensordict", policy) else None
    if keys is not None and list(keys) != ["observation"]:
        raise InputError(f"the policy reads {keys}, not the observation alone. {_TORCHRL_RECIPE}")
    if comes_from("skrl", policy):
        raise InputError(f"skrl's {type(policy).__name__} is not called as it is. {_SKRL_RECIPE}")


def tianshou_policy(thing: Any) -> Any:
    """The Tianshou policy that `thing` is, or that it holds as an algorithm. Otherwise None."""
    if not comes_from("tianshou", thing):
        return None
    policy = getattr(thing, "policy", thing)
    return policy if hasattr(policy, "compute_action") else None


def ask_tianshou(policy: Any, observation: Any, memory: Any) -> tuple[Any, Any]:
    """Its distribution of actions, or else its action; and a recurrent policy's next memory."""
    from tianshou.data import Batch

    answer = policy(Batch(obs=np.asarray(observation)[None], info={}), state=memory)
    return answer.get("dist", answer.act), answer.get("state")
