"""How near the floor any rule can come, with two treatments and Gaussian noise of known variance.

After `t` samples, the evidence for the first treatment is a Brownian motion `S` with the drift μ,
which is the gap in units of one sample's noise. The floor is `2 kl(δ, 1 − δ) / μ²`. A rule may look
at every instant. It knows that |μ| is spread evenly, on a logarithmic scale, from 1 to `spread`.

Near a tie, either answer may be the wrong one. So on a tie, a rule that keeps to δ may give each
answer with a chance of δ at most. For any price `p`, every such rule then has

    mean(samples / floor) ≥ min over rules of [mean(samples / floor) + p·P(stop on a tie)] − 2δp.

The minimum is a problem of optimal stopping, which backward induction solves. Both of its terms are
means on a tie, once each instant is weighted by the likelihood ratio of μ against the tie. There
the z-score `z = S/√t` moves as `dz = −z/2 du + dW` in the time `u = log t`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from publishing import Figures, Run, main
from scipy import optimize, special

from cpet_gym.support.arrays import Floats
from evaluation.scores.finding import INTERVAL_LEVEL
from evaluation.scores.statistics import rate_interval

DELTA = 0.1
SPREADS = {"Exactly": 1, "Within a factor of 9": 9, "Within a factor of 1,000": 1000}

Z_STEP = 0.04
"""The grid of z-scores. Halving it moves no bound by 0.001."""

Z_LIMIT = 8.0
"""On a tie, the z-score is beyond this with a chance of 10⁻¹⁵."""

FIRST_TIME, LAST_TIME = 1e-3, 200.0
"""In units of `1/μ²`, for the largest and for the smallest gap. The time outside is counted as
free, which can only lower the bound."""

PATHS = 100_000


@dataclass(frozen=True)
class Solution:
    """The best rule at one price.

    Attributes:
        price: Of stopping on a tie.
        bound: No rule that keeps to δ has a lower mean of samples over the floor.
        times: `(n,)` the instants at which the rule looks, in samples.
        bars: `(n,)` the z-score at which it stops at each.
    """

    price: float
    bound: float
    times: Floats
    bars: Floats


def floor_samples(delta: float) -> float:
    """The floor at μ = 1."""
    return 2 * (1 - 2 * delta) * math.log((1 - delta) / delta)


def time_cost(z: Floats, time: float, spread: float) -> Floats:
    """The mean of `μ² t · exp(μS − μ²t/2)` over the gaps μ > 0, at each z-score.

    With `m = μ√t`, that is the mean of `m² exp(mz − m²/2)`.
    """
    low, high = math.sqrt(time), spread * math.sqrt(time)
    at_low, at_high = np.exp(low * z - low**2 / 2), np.exp(high * z - high**2 / 2)
    if spread == 1:
        return low**2 * at_low
    # The density of m is 1 / (m log spread), and m exp(mz − m²/2) has a closed integral.
    between = special.ndtr(z - low) - special.ndtr(z - high)
    integral = at_low - at_high + z * math.sqrt(2 * math.pi) * np.exp(z**2 / 2) * between
    return integral / math.log(spread)


def solve(price: float, spread: float, delta: float, sides: int, z_step: float) -> Solution:
    """Backward induction. With one side, the rule is told which way a gap would lie."""
    z = np.arange(-round(Z_LIMIT / z_step), round(Z_LIMIT / z_step) + 1) * z_step
    # In each step the z-score moves one point up or down, with the right mean and variance.
    u_step = z_step**2
    up = (1 - z[1:-1] * z_step / 2) / 2
    times = np.exp(np.arange(math.log(FIRST_TIME / spread**2), math.log(LAST_TIME), u_step))

    value, bars = np.zeros(len(z)), np.empty(len(times))
    for step in reversed(range(len(times))):
        cost = time_cost(z, times[step], spread)
        if sides == 2:
            cost = (cost + cost[::-1]) / 2
        ahead = value.copy()
        ahead[1:-1] = up * value[2:] + (1 - up) * value[:-2]
        going_on = cost * u_step / floor_samples(delta) + ahead
        bars[step] = z[(going_on >= price) & (z >= 0)].min(initial=np.inf)
        value = np.minimum(going_on, price)

    # At the first look, the z-score of a tie is standard normal.
    start = np.average(value, weights=np.exp(-(z**2) / 2))
    return Solution(price, start - sides * delta * price, times, bars)


def best_rule(spread: float, delta: float, sides: int = 2, z_step: float = Z_STEP) -> Solution:
    """The solution at the price that gives the highest bound. The bound is concave in the price."""
    found = optimize.minimize_scalar(
        lambda price: -solve(price, spread, delta, sides, z_step).bound,
        bounds=(0.1 / delta, 1 / delta + 10),
        method="bounded",
        options={"xatol": 0.02},
    )
    return solve(found.x, spread, delta, sides, z_step)


def simulated(rule: Solution, drifts: Floats, rng: np.random.Generator) -> Floats:
    """The samples at which the rule stops on a path with each drift. Infinite if it never does."""
    stops, going = np.full(len(drifts), np.inf), np.arange(len(drifts))
    evidence, before = np.zeros(len(drifts)), 0.0
    for time, bar in zip(rule.times, rule.bars, strict=True):
        noise = rng.standard_normal(len(going))
        evidence += drifts[going] * (time - before) + math.sqrt(time - before) * noise
        has_stopped = np.abs(evidence) >= bar * math.sqrt(time)
        stops[going[has_stopped]] = time
        going, evidence, before = going[~has_stopped], evidence[~has_stopped], time
    return stops


def least(run: Run) -> Figures:
    """Each bound, beside a simulation of the rule that reaches it."""
    rng, rows = np.random.default_rng(0), []
    for name, spread in SPREADS.items():
        rule = best_rule(spread, DELTA)
        gaps = spread ** rng.random(PATHS)
        ratios = simulated(rule, gaps, rng) * gaps**2 / floor_samples(DELTA)
        stops = int(np.isfinite(simulated(rule, np.zeros(PATHS), rng)).sum())
        most_stops = rate_interval(stops, PATHS, INTERVAL_LEVEL)[1]
        # By symmetry, half of the stops on a tie give the wrong answer.
        errors = f"{stops / PATHS / 2:.1%} ({most_stops / 2:.1%})"
        rows.append([name, f"{rule.bound:.3f}", f"{ratios.mean():.2f}", errors])
    headers = ["The gap's size is known", "Least × floor", "Simulated", "Its errors on a tie"]
    method = f"the best rule is simulated on {PATHS:,} paths, with 99% upper bounds in brackets"
    return Figures(headers, rows, method)


if __name__ == "__main__":
    main(__doc__, [least])
