"""The mean over segments: from each segment's estimates to those for everyone.

Segment `s` has the share `π[s]` of the users, and its own θ. A contrast for everyone is
`Σ π[s]·contrast[s]`. The segments' users are independent, so its variance is `Σ π[s]²·variance[s]`.

The stopping rule then sees one problem, whose instruments are the `S·K` pairs of a segment and an
instrument, and whose θ holds all segments' entries. Every array may have leading axes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.inference.evidence import Data
from agents.inference.intervals import Contrasts, FirstStage, Sample, Strengths, instrument_strength
from cpet_gym.support.arrays import Bools, Floats, ratio


def mean_contrasts(each: Contrasts, samples: Sample, shares: Floats) -> Contrasts:
    """The contrasts for everyone, from the same ones with an axis of `S` segments."""
    weight = shares[..., None]
    variances = (weight**2 * each.variances).sum(axis=-2)
    # Each segment's part of each contrast's variance.
    parts = ratio(weight**2 * each.variances, variances[..., None, :])

    first_stage = None
    if each.first_stage is not None:
        stage = each.first_stage
        first_stage = FirstStage(
            slopes=_side_by_side(weight[..., None] * stage.slopes),
            mix=_side_by_side(parts[..., None] * stage.mix),
            cross=stage.cross,
            spread=stage.spread,
            segments=Strengths(instrument_strength(stage), samples.misfit, samples.spare),
        )
    return Contrasts(
        estimates=(weight * each.estimates).sum(axis=-2),
        variances=variances,
        loadings=_side_by_side(weight[..., None] * each.loadings),
        weights=_side_by_side(weight[..., None] * each.weights),
        unit_variances=_side_by_side(weight[..., None] ** 2 * each.unit_variances),
        freedom=ratio(1.0, (parts**2 / each.freedom).sum(axis=-2), np.inf),  # Satterthwaite's.
        first_stage=first_stage,
    )


def joint_sample(each: Sample, shares: Floats) -> Sample:
    """What is known of each pair's users, from a `Sample` with an axis of `S` segments."""
    *leading, _, _ = each.counts.shape

    def flat(values: np.ndarray) -> np.ndarray:
        return values.reshape(*leading, -1, *values.shape[len(leading) + 2 :])

    return Sample(
        counts=flat(each.counts),
        arms=each.arms,
        takers=each.takers,
        variances=flat(each.variances),
        freedom=flat(each.freedom),
        yes_no=np.asarray(each.yes_no.all(axis=-1)),
        reach=flat(each.reach),
        bound=flat(each.bound),
        headroom=flat(each.headroom),
        unfilled=flat(each.unfilled),
        misfit=np.asarray(each.misfit.sum(axis=-1)),
        spare=np.asarray(each.spare.sum(axis=-1)),
        population=shares.repeat(each.counts.shape[-1], axis=-1),
    )


def _side_by_side(tables: Floats) -> Floats:
    """`(m, S·n)` from `(S, m, n)`."""
    by_row = np.moveaxis(tables, -3, -2)
    return by_row.reshape(*by_row.shape[:-2], -1)


@dataclass(frozen=True)
class Everyone(Data):
    """Data whose fields have an axis of segments after that of trials. Its methods take the mean.

    Attributes:
        shares: `(n, S)`.
    """

    shares: Floats

    @property
    def each(self) -> Data:
        """The same data, with every segment by itself."""
        return Data(self.geometry, self.seen, self.within, self.fit)

    @property
    def identified(self) -> Bools:
        return np.asarray(self.fit.identified.all(axis=-1))

    @property
    def targets(self) -> Floats:
        return self.model.targets[:, 0]

    def estimates(self, directions: Floats) -> Floats:
        return (self.shares[..., None] * self.fit.value(directions[:, None])).sum(axis=-2)

    def errors(self, directions: Floats, threshold: Floats) -> tuple[Floats, Floats]:
        """As for `Data`, but the noise is `(n, S, K)`."""
        thresholds = np.broadcast_to(threshold[:, None], self.shares.shape)
        errors, noise = self.each.errors(self._in_each(directions), thresholds)
        return np.linalg.norm(self.shares[..., None] * errors, axis=-2), noise

    def informative(self) -> Bools:
        return np.asarray(self.each.informative().all(axis=-1))

    def summaries(self, directions: Floats) -> tuple[Contrasts, Sample]:
        contrasts, samples = self.each.summaries(self._in_each(directions))
        return mean_contrasts(contrasts, samples, self.shares), joint_sample(samples, self.shares)

    def sample(self) -> Sample:
        return joint_sample(self.each.sample(), self.shares)

    def _in_each(self, directions: Floats) -> Floats:
        return np.broadcast_to(directions[:, None], (*self.shares.shape, *directions.shape[-2:]))
