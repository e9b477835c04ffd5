"""Turn what a user calls an agent into a named source of fresh agents."""

from __future__ import annotations

import copy
import hashlib
import inspect
import os
import re
import sys
import traceback
import types
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from agents import Agent, registry
from agents.policy import PolicyAgent, archive
from agents.policy.adapter import has_predict
from cpet_gym.support import checks, moved
from cpet_gym.support.errors import InputError, ProtocolError, unknown_name
from cpet_gym.support.literals import parse_call

_METHODS = ("reset", "propose", "update", "recommend")
_POLICY_FILE = re.compile(r"(.*\.zip)\s*(\(.*)?", re.I | re.S)


@dataclass(frozen=True)
class Contender:
    """An agent under test.

    Attributes:
        name: What tables call it.
        factory: Gives the agent for a trial. It pickles, and needs no file on another machine.
        digest: The SHA-256 of the file that it came from, or None.
        path: That file, if it holds Python code.
    """

    name: str
    factory: Callable[[], Any]
    digest: str | None = None
    path: Path | None = None

    def build(self) -> Agent:
        """The agent for one trial, not yet reset."""
        agent = self.factory()
        if _is_policy(agent):
            agent = PolicyAgent(agent)
        if missing := [name for name in _METHODS if not callable(getattr(agent, name, None))]:
            raise ProtocolError(f"{self.name} is not an Agent: it lacks {', '.join(missing)}")
        return agent


def resolve_agents(agents: Any) -> list[Contender]:
    """Contenders with distinct names, from one agent, a list, or a mapping of names to agents."""
    if isinstance(agents, Mapping):
        return [
            replace(resolve_agent(agent), name=str(name)) for name, agent in agents.items()
        ] or _none()
    if isinstance(agents, str) or not isinstance(agents, Iterable):
        agents = [agents]
    contenders, seen = [], Counter[str]()
    for contender in map(resolve_agent, agents):
        seen[contender.name] += 1
        if (number := seen[contender.name]) > 1:
            contender = replace(contender, name=f"{contender.name} #{number}")
        contenders.append(contender)
    return contenders or _none()


def _none() -> list[Contender]:
    raise InputError("name at least one agent")


def resolve_agent(agent: Any) -> Contender:
    """The contender for a name, `name(arguments)`, `file.py:Class`, `policy.zip`, a factory, an
    agent, or a policy: a model with `predict`, or a function that needs one argument."""
    if isinstance(agent, Contender):
        return agent
    if isinstance(agent, str | os.PathLike):
        return _from_text(os.fsdecode(agent).strip())
    name = getattr(agent, "name", None)
    if not (name and isinstance(name, str)):
        name = getattr(agent, "__name__", type(agent).__name__)
    if _is_policy(agent):
        agent = PolicyAgent(agent)
    if isinstance(agent, PolicyAgent):
        return Contender(name, partial(copy.copy, agent))
    if isinstance(agent, type) or (callable(agent) and not hasattr(agent, "propose")):
        return Contender(name, partial(checks.call, agent, {}, name))
    return Contender(name, lambda: agent)


def _is_policy(thing: Any) -> bool:
    if isinstance(thing, type) or hasattr(thing, "propose"):
        return False
    return has_predict(thing) or (callable(thing) and len(_required(thing)) == 1)


def _required(function: Callable[..., Any]) -> list[str]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # Some built-in functions have no signature.
        return []
    positional = (p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD))
    return [p.name for p in positional if p.default is p.empty]


def _from_policy_file(text: str, path: str, call: str) -> Contender:
    content = archive.read(path)
    factory = partial(PolicyAgent.from_bytes, content, path, parse_call(f"policy{call}")[1])
    factory()
    return Contender(text, factory, hashlib.sha256(content).hexdigest())


def _from_text(text: str) -> Contender:
    if found := _POLICY_FILE.fullmatch(text):
        return _from_policy_file(text, found[1], found[2] or "")
    stem, separator, call = text.partition(".py:")
    if separator:
        path = Path(f"{stem}.py")
        try:
            source = path.read_bytes()
        except OSError as error:
            raise InputError(
                f"cannot read the agent file {str(path)!r}: {error.strerror}"
            ) from None
        factory = _FileFactory(str(path.resolve()), source, *parse_call(call))
        return Contender(text, factory, hashlib.sha256(source).hexdigest(), path.resolve())
    if text.endswith(".py"):
        raise InputError(f"name the class too, as in {text}:MyAgent")
    name, options = parse_call(text)
    builder = registry.lookup(name)
    checks.call(builder, options, name)
    return Contender(text, partial(builder, **options))


@dataclass(frozen=True)
class _FileFactory:
    """Carries a user's source, so that every worker runs the text that was read at the start."""

    path: str
    source: bytes
    name: str
    options: dict[str, Any]

    def __call__(self) -> Any:
        members = vars(self._module())
        if not (callable(members.get(self.name)) or has_predict(members.get(self.name))):
            classes = [name for name, member in members.items() if hasattr(member, "propose")]
            raise unknown_name(f"class in {Path(self.path).name}", self.name, classes)
        member = members[self.name]
        if _is_policy(member) and (has_predict(member) or _required(member)[0] not in self.options):
            return checks.call(PolicyAgent, {**self.options, "policy": member}, self.name)
        return checks.call(member, self.options, self.name)

    def _module(self) -> types.ModuleType:
        name = "cpet_user_" + hashlib.sha256(self.path.encode() + self.source).hexdigest()[:16]
        if (module := sys.modules.get(name)) is None:
            module = sys.modules[name] = types.ModuleType(name)
            module.__file__ = self.path
            if (folder := os.path.dirname(self.path)) not in sys.path:
                sys.path.append(folder)
            try:
                exec(compile(self.source, self.path, "exec", dont_inherit=True), vars(module))
            except Exception as error:
                del sys.modules[name]
                frames = traceback.extract_tb(error.__traceback__)
                lines = [f" at line {f.lineno}" for f in frames if f.filename == self.path]
                cause = f"{''.join(lines[-1:])}: {type(error).__name__}: {error}"
                raise InputError(f"cannot load {self.path!r}{cause}") from error
        return module


__getattr__ = moved.forward(__name__)
