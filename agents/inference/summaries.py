"""What the stopping rule is told about an agent's pulls: a `Contrasts` and a `Sample`.

A log's regression supplies the same two, and borrows the functions here that concern one table of
users. There are `m` contrasts, `K` instruments and `d` treatments. A *cell* holds the users
who had one instrument and took one treatment. Arrays may have leading axes.
"""

from __future__ import annotations

import numpy as np

from agents.inference.fit import NEGLIGIBLE, PRIOR_PULLS, Fit, misfit
from agents.inference.intervals import Contrasts, FirstStage, Sample
from agents.inference.model import Model
from cpet_gym.stats import iv
from cpet_gym.stats.batch import Batch, residual_contrast
from cpet_gym.support.arrays import Bools, Floats, ratio, times

FREEDOM_PER_ROOT = 1.5
"""A mean that the `k` users of one rare cell make has the skew `1/√k`, which moves a z-score's
quantile by `(2z² + 1) / (6√k)`, by Edgeworth's expansion. At `ν` degrees of freedom, Student's is
`(z³ + z) / 4ν` further out. The two agree at about `ν = 1.5·√k`, for the z-scores near 2 that a
horizon allows. For higher ones it errs on the safe side."""

REFUTING_ERRORS = 5
"""A bound on the noise is dropped once the variance is this many standard errors above it. Chance
alone then all but never drops a true bound, over any number of looks."""

SAME = 1e-9
"""Two figures from different sums count as equal if they agree to this share of their scale."""


def contrasts_of(model: Model, batch: Batch, fit: Fit, directions: Floats) -> Contrasts:
    """The estimates of `directions @ θ`, for `(m, d)` directions."""
    loadings = directions @ fit.root
    variances = np.vecdot(loadings, loadings)
    weights = fit.influence(directions)
    unit_variances = weights**2 / np.maximum(batch.counts, 1)[..., None, :]

    first_stage = None
    if model.known_arms is None:
        # At θ̂ + root·u, a user's residual falls by xᵀ·root·u. Each instrument is one part.
        freedom = np.maximum(batch.counts - 1, 1)[..., None]
        cross = batch.scatter_with(residual_contrast(fit.centred))[..., :-1] @ fit.root
        root = fit.root[..., None, :, :]
        spread = root.mT @ batch.scatter[..., :-1, :-1] @ root
        mix = ratio(unit_variances, variances[..., None])
        first_stage = FirstStage(loadings, mix, cross / freedom, spread / freedom[..., None])

    no_cap = np.full(variances.shape, np.inf)
    estimates = fit.value(directions)
    return Contrasts(estimates, variances, loadings, weights, unit_variances, no_cap, first_stage)


def sample_of(model: Model, batch: Batch, fit: Fit, seen: Batch, promised: Floats | None) -> Sample:
    """What is known of each instrument's users.

    With Γ known, the variances and the reach are those of `y − xᵀslope`, the control variate's
    residuals. Otherwise they are those of `y − xᵀθ̂`. Under drift θ̂ may end with an entry for the
    outcome's level, which `seen` lacks.

    Args:
        batch: The pulls that `fit` rests on. Under drift they are centred.
        seen: The same pulls as they were drawn.
        promised: `(K, d)` the true mean treatments, or None if Γ is hidden.
    """
    bound, headroom = _headroom(model, batch, fit)
    takers, unfilled = None, np.zeros(batch.counts.shape)
    if model.one_hot:
        takers = seen.counts[..., None] * seen.x_means
        if promised is not None:
            unfilled = _unfilled_cells(seen, promised, fit, bound, headroom)

    fitted = fit.centred if fit.slope is None else fit.slope
    yes_no, reach = is_two_valued(model, seen), np.zeros((*batch.counts.shape, 2))
    if yes_no.any():
        theta = fitted[..., : seen.x_means.shape[-1]]
        reach = residual_reach(seen, theta, np.where(yes_no[..., None], model.outcome_range, 0.0))

    freedom = variance_freedom(batch, takers, fitted, fit.variances, yes_no)
    statistic, spare = misfit(model, batch, fit)
    return Sample(
        counts=batch.counts,
        arms=fit.arms,
        takers=takers,
        variances=fit.variances,
        freedom=freedom,
        yes_no=yes_no,
        reach=reach,
        bound=np.broadcast_to(bound[..., None], headroom.shape),
        headroom=headroom,
        unfilled=unfilled,
        misfit=statistic,
        spare=spare,
    )


def variance_freedom(
    batch: Batch, takers: Floats | None, theta: Floats, variances: Floats, yes_no: Bools
) -> Floats:
    """`(K,)` the degrees of freedom of each variance: fewer if a few users make most of one.

    They start at `n − 1 + PRIOR_PULLS`. A cell of `k` takers whose mean residual is `r` makes the
    share `k·r² / (n·variance)` of its instrument's variance, with `FREEDOM_PER_ROOT·√k` degrees of
    freedom. Satterthwaite's formula combines the cells. On a yes/no outcome the result is infinite,
    since a score test takes the variance from the mean that it tests.

    Args:
        takers: `(K, d)` the users in each cell, or None if `x` is not a choice. The result is then
            the starting value.
        theta: The residuals' coefficients.
    """
    plain = batch.counts - 1.0 + PRIOR_PULLS
    if takers is None:
        return plain
    takers = np.maximum(takers, 1)
    residual_sums = batch.scatter_with(residual_contrast(theta))[..., : takers.shape[-1]]
    squares = np.maximum(batch.counts - 1, 1) * variances
    shares = np.minimum(residual_sums**2 / takers / squares[..., None], 1.0)
    of_cells = FREEDOM_PER_ROOT * np.sqrt(takers)
    freedom = 1 / np.maximum(1 / plain, (shares**2 / of_cells).sum(axis=-1))
    return np.where(yes_no[..., None], np.inf, freedom)


def is_two_valued(model: Model, seen: Batch) -> Bools:
    """Whether `x` is a choice, and every outcome has been at one end of the problem's range."""
    if not (model.one_hot and np.isfinite(model.outcome_range).any()):
        return np.zeros(seen.totals.shape, dtype=bool)
    return all_at_ends(seen, model.outcome_range)


def all_at_ends(seen: Batch, outcome_range: Floats) -> Bools:
    """Whether every outcome lies at an end of the `(2,)` range. False if the range is infinite.

    Outcomes within a range have the variance `(mean − low)·(high − mean)` only if they all do.
    """
    finite = np.isfinite(outcome_range)
    ends = np.where(finite, outcome_range, 0.0)
    low, high = ends[..., :1], ends[..., 1:]
    rates = ratio(seen.y_means - low, high - low)
    squares = ratio(seen.scatter[..., -1, -1], (high - low) ** 2)
    widest = seen.counts * rates * (1 - rates)
    as_wide = (np.abs(squares - widest) <= NEGLIGIBLE * seen.counts).all(axis=-1)

    # Outcomes that are all very near one end would pass too. So both ends need a user, or else no
    # outcome may have left its end at all.
    at_high = np.vecdot(seen.counts, rates)
    both_ends = np.minimum(at_high, seen.totals - at_high) > 0.5
    never_left = ~(squares.any(axis=-1) | widest.any(axis=-1))
    return np.asarray(finite.all(axis=-1) & as_wide & (both_ends | never_left))


def residual_reach(seen: Batch, theta: Floats, outcome_range: Floats) -> Floats:
    """`(K, 2)` how far below and above zero a user's residual can lie, in a finite `(2,)` range.

    The residual is the outcome, less the fitted mean of the treatment that the user took.
    """
    low, high = outcome_range[..., None, :1], outcome_range[..., None, 1:]
    fitted = (seen.y_means - times(seen.x_means, theta))[..., None] + theta[..., None, :]
    taken = seen.x_means > 0
    below = np.where(taken, fitted - low, 0.0).max(axis=-1)
    above = np.where(taken, high - fitted, 0.0).max(axis=-1)
    reach = np.stack([below, above], axis=-1)
    return np.where(reach > SAME * (high - low), reach, 0.0)


def _headroom(model: Model, batch: Batch, fit: Fit) -> tuple[Floats, Floats]:
    """The bound on the noise, infinite if the data refute it; and `(K,)` `Sample.headroom`."""
    bound = model.variance_bound
    squares = batch.residual_squares(fit.centred)
    refuted = _refutes(batch, squares, bound)
    # Student's t already allows for a variance that is one standard error low by chance.
    freedom = np.maximum(batch.counts - 1, 1)
    shown = squares / freedom * (1 + np.sqrt(2 / freedom))
    headroom = np.maximum(bound[..., None] - shown, 0.0)
    if model.within:
        # Under drift, the excess may be the drift itself, which the bound leaves out. So the bound
        # is kept, and all of it may be hiding.
        return bound, np.where(refuted[..., None], bound[..., None], headroom)
    return np.where(refuted, np.inf, bound), np.where(refuted[..., None], np.inf, headroom)


def _refutes(batch: Batch, squares: Floats, bound: Floats) -> Bools:
    """Whether the noise is clearly above `bound` at every θ, given its `(K,)` `squares` at θ̂.

    Normal noise of variance σ² has squares that sum to `σ²·(n ± √(2n))`, for n degrees of freedom.
    """
    freedom = np.maximum(np.maximum(batch.counts - 1, 0).sum(axis=-1), 1)
    within = batch.scatter.sum(axis=-3)
    rounding = NEGLIGIBLE * within[..., -1, -1]
    rounding = rounding + np.vecdot(batch.counts, (NEGLIGIBLE * batch.y_means) ** 2)
    most = bound * (freedom + REFUTING_ERRORS * np.sqrt(2 * freedom)) + rounding
    above = squares.sum(axis=-1) > most
    if not above.any():
        return above
    # θ̂ may be far off. No θ leaves smaller squares than the least-squares slope does.
    slope = iv.solve(within[..., :-1, :-1]).estimate(within[..., :-1, -1])
    return above & (batch.residual_squares(slope).sum(axis=-1) > most)


def _unfilled_cells(
    seen: Batch, promised: Floats, fit: Fit, bound: Floats, headroom: Floats
) -> Floats:
    """`(K,)` the variance that could hide in cells that Γ promises and no user has filled.

    With Γ known, each mean outcome is corrected by `slopeᵀ(x̄ − Γᵀz)`: the *control variate*.
    `fit.unexplained` is how much of `x̄ − Γᵀz` lies where `x` has never varied. If there is any,
    none of that instrument's empty cells counts as implied.

    - Under the bound, a cell of chance `q` lies within `√(2·bound·log(1/q))` of the mean, so it
      adds at most `2·bound·q·log(1/q)`.
    - Without a bound it may be anything, unless the cells that were seen *imply* it: `x` has
      varied in its direction under some instrument, so that the control variate has a slope there.
    - If they do not imply it, the control variate has corrected for it by an arbitrary slope. That
      is a bias of up to `q` times the spread of the slopes and of θ̂. A bias `b` weighs on a mean
      of `n` pulls as a variance of `n·b²` does.
    """
    from scipy.special import entr

    assert fit.unexplained is not None
    assert fit.slope is not None
    chances = np.where(seen.x_means == 0, promised, 0.0).clip(0, 1)
    unimplied = np.where(fit.unexplained > SAME, chances.sum(axis=-1), 0.0)

    bounded = np.isfinite(bound)[..., None]
    under_bound = 2 * np.where(bounded, bound[..., None], 0.0) * entr(chances).sum(axis=-1)
    without_bound = np.where(unimplied > 0, np.inf, 0.0)
    variance = np.minimum(np.where(bounded, under_bound, without_bound), headroom)

    spread = np.ptp(fit.slope, axis=-1) + np.ptp(fit.centred, axis=-1)
    return variance + seen.counts * (unimplied * spread[..., None]) ** 2
