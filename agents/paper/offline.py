"""CPEG on a Γ̂ from earlier data, which finds a target within 6γ of the best.

γ = the most that Γ̂'s error can add to a gap between two targets
for k = 1, 2, …, with ζ = 2⁻ᵏ:
    run a round of CPEG on Γ̂, sized for the accuracy max(ζ, γ)
    drop each target that an active one beats by more than ζ + γ
    stop if ζ ≤ γ, or if one target is left
"""

from __future__ import annotations

import math
import numbers
import os
import reprlib
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from agents import design
from agents.paper.first_stage import CONSTANTS, FirstStage, LiftedAgent
from agents.phased import round_pulls
from cpet_gym.model.problem import Problem
from cpet_gym.stats.batch import Batch
from cpet_gym.stats.experiment_log import ExperimentLog
from cpet_gym.support import checks
from cpet_gym.support.arrays import Floats, Ints
from cpet_gym.support.errors import InputError, NotApplicableError, NotIdentifiedError
from cpet_gym.support.limits import MAX_SAMPLES

FIRST_PULLS = 1000


@dataclass(eq=False)
class CPEGOffline(LiftedAgent):
    """CPEG on a Γ̂ from earlier data; its answer is within `tolerance` of the best.

    Args:
        data: A `Batch`, an `ExperimentLog` or the path of a log; or a number of pulls to take
            first, from the E-optimal design. Those pulls count as samples, and are doubled while Γ̂
            is singular. A log's labels are matched to the problem's by name, or in order if they
            share none. With None, it takes as many pulls first as `within` needs.
        constants: `"theory"` for the printed γ, or `"practical"` for `4d + log(1/δ)` in place of
            log-bar, which no proof covers.
        within: The tolerance to reach, where no `data` is given. By default, a hundredth of the
            widest gap between two targets that `theta_bound` allows.

    Attributes:
        tolerance: 6γ, once there is a Γ̂.
    """

    data: Batch | ExperimentLog | str | os.PathLike[str] | int | None = None
    constants: str = "theory"
    within: float | None = field(default=None, kw_only=True)

    name = "cpeg-offline"
    needs_tolerance = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("constants", self.constants, CONSTANTS)
        self._earlier = FIRST_PULLS if self.data is None else _earlier_data(self.data)
        if self.within is not None:
            checks.number("within", self.within, 0, strict=True)
            if self.data is not None:
                raise InputError("give data or within, not both: the data fix the tolerance")
        self.tolerance: float | None = None

    def start(self) -> None:
        if self.constants == "practical":
            self.guarantee = "empirical"
        super().start()
        self.tolerance, self._error, self._attempts = None, 0.0, 0
        self._wanted = (
            math.inf if self.data is not None else self.within or self._widest_gap() / 100
        )
        if isinstance(earlier := self._earlier, int):
            self._pulls = float(earlier)
            return
        batch = _aligned(earlier, self.problem) if isinstance(earlier, ExperimentLog) else earlier
        size, d = self.problem.n_instruments, self.problem.dimension
        if batch.means.shape != (size, d + 1):
            raise NotApplicableError(
                f"cpeg-offline's data have {len(batch.counts)} instruments and "
                f"{batch.x_means.shape[1]} treatments, but the problem has {size} and {d}"
            )
        if not self._try(batch):
            raise NotIdentifiedError(
                f"cpeg-offline's data give a singular Γ̂: their {batch.total:,} pulls do not move "
                f"x in all {d} dimensions. Give more data, or a number of pulls to take first"
            )

    def accuracy(self) -> float:
        return max(super().accuracy(), self._error)

    def margins(self, batch: Batch, targets: Floats) -> Floats | float:
        noise = super().margins(batch, targets) if batch.total >= MAX_SAMPLES else 2.0**-self.phase
        return noise + self._error

    def plan(self) -> Ints:
        if self.fit is not None:
            return super().plan()
        return round_pulls(design.e_optimal(self.arms).weights, self._pulls, 1, self.omega)

    def learn(self, batch: Batch) -> None:
        if self.fit is None:
            self.totals.add(batch)
            self._try(batch)
            return
        last = 2.0**-self.phase <= self._error and batch.total < MAX_SAMPLES
        super().learn(batch)
        self.done = self.done or last

    def fitted_arms(self, pulls: Floats | Ints, means: Floats) -> Floats:
        return super().fitted_arms(pulls, means) if self.fit is None else self.fit.arms

    def _widest_gap(self) -> float:
        targets = self.problem.targets
        reach = max(np.linalg.norm(targets - target, axis=1).max() for target in targets)
        return self.bound("theta_bound") * float(reach)

    def _try(self, batch: Batch) -> bool:
        """Adopt the Γ̂ of `batch`, unless it is singular or more pulls must make it finer."""
        fit = FirstStage.fit(self.arms, batch)
        delta = self.problem.delta / 2 ** min(self._attempts, 64)
        self._attempts += 1
        error = fit.error(self.problem.targets, self.scale, delta, self.constants)
        if np.isinf(error):
            self._pulls = 2.0 * batch.total
            return False
        if 6 * error > self._wanted and batch.total < MAX_SAMPLES / 10:
            # γ falls almost as the root of the pulls. A rough Γ̂ is trusted only so far.
            growth = 1.5 * (6 * error / self._wanted) ** 2
            self._pulls = min(min(max(growth, 2), 1000) * batch.total, MAX_SAMPLES / 10)
            return False
        self.adopt(fit)
        self._error, self.tolerance = error, 6 * error
        return True


def _earlier_data(data: object) -> Batch | ExperimentLog | int:
    if isinstance(data, str | os.PathLike):
        path = os.fsdecode(data)
        status = os.stat(path) if os.path.isfile(path) else None
        data = _read(path, status and (status.st_ino, status.st_size, status.st_mtime_ns))
    if isinstance(data, ExperimentLog):
        return data
    if isinstance(data, Batch):
        if not np.isfinite(data.means).all() or data.counts.min() < 0:
            raise InputError("cpeg-offline's data hold NaN, infinite values or negative counts")
        return data
    if isinstance(data, numbers.Real):
        return checks.integer("data, as a number of pulls,", data, 1)
    raise InputError(
        f"data must be a Batch, a log, a log's path or a number of pulls, not {reprlib.repr(data)}"
    )


def _aligned(log: ExperimentLog, problem: Problem) -> Batch:
    """The log as a batch whose instruments and treatments come in the problem's order."""
    # Only one-hot targets lend their names to the treatments.
    one_hot = np.array_equal(problem.targets, np.eye(problem.dimension))
    cells = np.ix_(
        _order("encouragements", log.encouragements, problem.instrument_labels),
        _order("treatments", log.treatments, problem.target_labels if one_hot else ()),
    )
    return replace(
        log, counts=log.counts[cells], means=log.means[cells], squares=log.squares[cells]
    ).batch()


def _order(role: str, logged: tuple[str, ...], wanted: tuple[str, ...]) -> list[int]:
    if set(logged).isdisjoint(wanted):
        return list(range(len(logged)))
    if set(logged) != set(wanted):
        raise NotApplicableError(
            f"cpeg-offline's log has the {role} {reprlib.repr(logged)}, but the problem has "
            f"{reprlib.repr(wanted)}. Give them the same names"
        )
    return [logged.index(label) for label in wanted]


@lru_cache(maxsize=4)
def _read(path: str, version: object) -> ExperimentLog:
    """Every trial builds its own agent, and a long log should be read only once."""
    from cpet_gym.files import read_log

    return read_log(path)
