"""The efficient IV estimate of θ from all data, with estimated variances.

An instrument `z` gives the treatment `x = Γᵀz + η` and the outcome `y = xᵀθ + ε`, where the noise ε
may depend on η.

With Γ hidden, the estimate is 2SLS, with each instrument weighted by its precision. With Γ known,
`x − Γᵀz` has mean zero, so it serves as a control variate and removes the part of ε that `x`
explains.

There are `K` instruments, and `x` has `d` entries. Every array may have leading axes.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from agents.inference.model import Model
from cpet_gym.stats import iv
from cpet_gym.stats.batch import Batch
from cpet_gym.support.arrays import Bools, Floats, Ints, ratio, times

PRIOR_PULLS = 5
"""A low variance is shrunk towards the pooled one, as if by this many extra pulls. Otherwise an
instrument whose first few users happen to agree would get nearly all of the weight."""

QUIET_PULLS = 1000
QUIET_SHARE = 0.5
"""An instrument's variance is at least `min(QUIET_SHARE, QUIET_PULLS / pulls)` of the pooled one.
One that looks quiet may only have missed its rare events, and the design would then starve it.
A thousand pulls show about ten users of a group of 1%, and a half leaves room for real differences.
"""

PULLS_PER_SPARE = 25
"""Each spare instrument pools the variances as if by this many more pulls. That holds the bias in
`_pooled_among_spares` near a tenth of a standard error, for a skew of one."""

LEAST_VARIANCE = 1e-150
"""Stands in for a variance of zero. A z-score over its root can still be squared in float64."""

STORED_ROUNDING = 4e-16
SOLVED_ROUNDING = 1e-11
"""The relative error of a stored mean, and of one that has been through a solve. Rounding does not
average out, so it counts as noise. Otherwise a noiseless tie would seem to have a winner."""

NEGLIGIBLE = 1e-12
"""A sum that is this small, beside the terms that cancelled in it, is rounding error."""


@dataclass(eq=False)
class Fit:
    """An estimate `θ̂ = centred + offset`, whose covariance is `root @ root.T`.

    Attributes:
        centred: `(d,)` the estimate less `offset` in each entry.
        offset: The outcome's level, kept apart so that differences do not round. Where the entries
            of `x` sum to one, lowering `y` by it lowers each entry of θ by it. Elsewhere it is 0.
        root: `(d, d)`.
        arms: `(K, d)` mean treatments that the estimate rests on.
        variances: `(K,)` noise variance of one pull of each instrument.
        precisions: `(K,)` inverse variance of each instrument's mean; zero if never pulled.
        unexplained: `(K,)` with Γ known, how much of `x̄ − Γᵀz` lies in directions in which `x`
            has never varied, so that the control variate cannot correct for it.
        means: `(K,)` the mean outcomes that were fitted, less `offset`.
        slope: `(d,)` with Γ known, the control variate's coefficients.
        identified: In a stack, the trials whose data identify θ. The others hold placeholders.
        own_variances: `(K,)` `variances`, before spare instruments pooled them.
    """

    centred: Floats
    offset: Floats | float
    root: Floats
    arms: Floats
    variances: Floats
    precisions: Floats
    unexplained: Floats | None = None
    means: Floats = field(default_factory=lambda: np.zeros(0))
    slope: Floats | None = None
    identified: Bools = field(default_factory=lambda: np.array(True))
    own_variances: Floats = field(default_factory=lambda: np.zeros(0))

    def value(self, directions: Floats) -> Floats:
        """`(m,)` the estimate of `directions @ θ`, for `(m, d)` directions."""
        level = np.asarray(self.offset)[..., None] * directions.sum(axis=-1)
        return times(directions, self.centred) + level

    def influence(self, directions: Floats) -> Floats:
        """`(m, K)` weight of each instrument's mean outcome in each direction's estimate."""
        return (directions @ self.root) @ (self.arms @ self.root).mT * self.precisions[..., None, :]


def fit(model: Model, batch: Batch) -> Fit | None:
    """One trial's estimate, or None while the data do not identify θ."""
    found = estimate(model, batch)
    return replace(found, offset=float(found.offset)) if found.identified else None


def estimate(model: Model, batch: Batch) -> Fit:
    """The estimate of each trial in a stack."""
    if model.known_arms is None:
        return _two_stage(model, batch)
    return _with_control_variate(model.known_arms, batch)


def _two_stage(model: Model, batch: Batch) -> Fit:
    """Plain 2SLS gives residuals, and so variances. A second fit then weights by precision."""
    offset = iv.common_level(batch.x_means, batch.counts, batch.y_means)
    means = batch.y_means - offset[..., None]
    roots = np.sqrt(batch.counts)
    first_arms = model.arms(batch)
    plain, _, identified = iv.solve_full_rank(roots[..., None] * first_arms, roots * means)

    own = cautious_variances(_squares(batch, plain), batch.counts)
    variances = _pooled_among_spares(own, batch.counts, first_arms)
    precisions = _precisions(batch, variances, means)
    arms = model.project(precisions, batch.x_means)
    found = _weighted_fit(arms, means, offset, variances, precisions)
    found.identified = found.identified & identified
    found.own_variances = own
    return found


def _with_control_variate(arms: Floats, batch: Batch) -> Fit:
    """Fit the means `ȳ − (x̄ − Γᵀz)·slope` to the known arms `Γᵀz`.

    The slope is that of `y` on `x` within instruments. With `S` for the scatter of `x`, it has the
    covariance `σ²·S⁺`, so correcting by it adds `σ²·excessᵀ S⁺ excess` to a mean's variance.
    """
    within = batch.scatter.sum(axis=-3)
    x_scatter, cross = within[..., :-1, :-1], within[..., :-1, -1]
    whitener, rank = pseudo_inverse_root(x_scatter)
    slope = times(whitener, times(whitener.mT, cross))

    pulled = batch.counts > 0
    excess = np.where(pulled[..., None], batch.x_means - arms, 0.0)
    offset = iv.common_level(arms, batch.counts, batch.y_means)
    means = batch.y_means - offset[..., None] - times(excess, slope)

    # Fitting the slope uses up `rank` degrees of freedom.
    freedom = np.maximum(np.maximum(batch.counts - 1, 0).sum(axis=-1), 1)
    squares = _squares(batch, slope) * (freedom / np.maximum(freedom - rank, 1))[..., None]
    own = cautious_variances(squares, batch.counts)
    variances = _pooled_among_spares(own, batch.counts, arms)
    pooled = (squares.sum(axis=-1) / freedom)[..., None]
    whitened_excess = excess @ whitener
    slope_error = pooled * np.vecdot(whitened_excess, whitened_excess)
    precisions = _precisions(batch, variances + batch.counts * slope_error, means)

    found = _weighted_fit(arms, means, offset, variances, precisions)
    explained = whitened_excess @ (x_scatter @ whitener).mT
    found.unexplained = (np.abs(excess - explained) / iv.column_sizes(arms)).max(axis=-1)
    found.slope, found.own_variances = slope, own
    return found


def pseudo_inverse_root(scatter: Floats) -> tuple[Floats, Ints]:
    """`(d, d)` `W` such that `W @ W.T` inverts `scatter` wherever `x` has varied; and its rank."""
    units = np.sqrt(scatter.diagonal(axis1=-2, axis2=-1))
    units = np.where(units > 0, units, 1.0)[..., None]
    eigenvalues, axes = np.linalg.eigh(scatter / units / units.mT)
    varied = eigenvalues > NEGLIGIBLE
    lengths = np.sqrt(np.where(varied, eigenvalues, np.inf))
    return axes / lengths[..., None, :] / units, varied.sum(axis=-1)


def _squares(batch: Batch, coefficients: Floats) -> Floats:
    """`(K,)` sums of squared residuals, and no less than what cancellation could have hidden."""
    return np.maximum(batch.residual_squares(coefficients), NEGLIGIBLE * batch.scatter[..., -1, -1])


def cautious_variances(squares: Floats, counts: Ints) -> Floats:
    """`(K,)` each instrument's variance, raised where its users are too few to trust a low one.

    Args:
        squares: `(K,)` sums of squared residuals, each about its instrument's own mean.
    """
    freedom = np.maximum(counts - 1, 0)
    pooled = ratio(squares.sum(axis=-1), freedom.sum(axis=-1))[..., None]
    own = squares / np.maximum(freedom, 1)
    shrunk = (squares + PRIOR_PULLS * pooled) / (freedom + PRIOR_PULLS)
    return np.maximum(np.maximum(own, shrunk), quiet_floor(pooled, counts))


def _pooled_among_spares(variances: Floats, counts: Ints, arms: Floats) -> Floats:
    """`(K,)` the variances to fit by. With spare instruments, those with few pulls share theirs.

    On a skewed outcome, an instrument whose mean is low by chance also looks quiet, and so weighs
    more. With `s` spare instruments of `n` pulls each, that biases the estimate by about
    `skew·√(s/n)` standard errors. Trusting an own variance by only `n / (n + m)` cuts this to
    `skew·√(s/m) / 2` at most.

    Pooling could hide a noisy instrument that some contrast rests on. So all are then scaled, by
    the least factor that leaves no contrast's variance below what the own variances give it under
    these weights.
    """
    spare = np.maximum(np.count_nonzero(counts, axis=-1) - arms.shape[-1], 0)
    if not spare.any():
        return variances
    prior = PULLS_PER_SPARE * spare[..., None]
    distrust = ratio(prior, counts + prior)
    users = counts * distrust
    pooled = ratio(np.vecdot(users, variances), users.sum(axis=-1))[..., None]
    shared = variances ** (1 - distrust) * pooled**distrust

    # In these coordinates the fit's covariance is the identity, and the true one is the sandwich.
    rows = iv.solve(iv.weigh(counts / shared, arms))
    rotation = rows.rotation * rows.kept[..., None, :]
    sandwich = rotation.mT @ ((variances / shared)[..., None] * rotation)
    scale = np.linalg.eigvalsh(sandwich)[..., -1:]
    return np.where(prior > 0, scale * shared, variances)


def quiet_floor(pooled: Floats, counts: Ints) -> Floats:
    """`(K,)` the least variance that is believed of each instrument, given the pooled one."""
    share = np.minimum(QUIET_SHARE, QUIET_PULLS / np.maximum(counts - 1, 1))
    return np.maximum(pooled * share, LEAST_VARIANCE)


def _precisions(batch: Batch, variances: Floats, means: Floats) -> Floats:
    """`(K,)` `1 / (variance/count + rounding²)`, or zero for an instrument with no pulls."""
    stored = np.abs(batch.y_means).max(axis=-1, keepdims=True)
    solved = np.where(batch.counts > 0, np.abs(means), 0.0).max(axis=-1, keepdims=True)
    rounding = STORED_ROUNDING * stored + SOLVED_ROUNDING * solved
    return batch.counts / (variances + rounding**2 * batch.counts)


def _weighted_fit(
    arms: Floats, means: Floats, offset: Floats, variances: Floats, precisions: Floats
) -> Fit:
    """The θ that minimises `Σ precision·(mean − armᵀθ)²`."""
    roots = np.sqrt(precisions)
    centred, root, identified = iv.solve_full_rank(roots[..., None] * arms, roots * means)
    return Fit(centred, offset, root, arms, variances, precisions, None, means, None, identified)


def misfit(model: Model, batch: Batch, fit: Fit) -> tuple[Floats, Ints]:
    """Hansen's (1982) J, which is `Σ precision·(mean − armᵀθ̂)²`, and its degrees of freedom.

    Those are the spare instruments: the independent ones that were pulled, less `d`. Where
    instruments share features, the residuals are first projected on those.
    """
    # By a pooled variance, a noisy instrument would seem to disagree.
    precisions = fit.precisions * (fit.variances / fit.own_variances)
    pulled = batch.counts > 0
    independent = pulled.sum(axis=-1)
    residuals = fit.means - times(fit.arms, fit.centred)
    if model.features is not None:
        independent = iv.solve(np.where(pulled[..., None], model.features, 0.0)).rank
        residuals = model.project(precisions, residuals[..., None])[..., 0]
    spare = np.maximum(independent - fit.centred.shape[-1], 0)
    return np.where(spare > 0, np.vecdot(precisions, residuals**2), 0.0), spare


def over_identification(model: Model, batch: Batch, fit: Fit) -> tuple[float, int]:
    """Hansen's J statistic and its degrees of freedom: do the spare instruments agree on θ?"""
    statistic, spare = misfit(model, batch, fit)
    return float(statistic), int(spare)
