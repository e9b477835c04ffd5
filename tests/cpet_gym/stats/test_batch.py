import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cpet_gym import Batch, InputError


def sample(seed, offset=0.0):
    rng = np.random.default_rng(seed)
    return (
        rng.integers(3, size=40),
        np.eye(2)[rng.integers(2, size=40)],
        rng.normal(size=40) + offset,
    )


@given(st.integers(0, 1000), st.integers(1, 39))
def test_merging_gives_the_moments_of_all_the_rows(seed, cut):
    z, x, y = sample(seed)
    merged = Batch.from_samples(z[:cut], x[:cut], y[:cut], 4) + Batch.from_samples(
        z[cut:], x[cut:], y[cut:], 4
    )
    for i in range(3):
        rows = np.column_stack([x, y])[z == i]
        np.testing.assert_allclose(merged.means[i], rows.mean(axis=0), atol=1e-12)
        np.testing.assert_allclose(
            merged.scatter[i], np.cov(rows.T, ddof=0) * len(rows), atol=1e-10
        )
    assert merged.counts.tolist() == np.bincount(z, minlength=4).tolist()


def test_merged_sums_keep_a_variance_under_a_huge_offset():
    z, x, y = sample(0, offset=1e12)
    total = Batch.empty(3, 2)
    for i in range(40):
        total += Batch.from_samples(z[i : i + 1], x[i : i + 1], y[i : i + 1], 3)
    expected = [np.var(y[z == i] - 1e12) * (z == i).sum() for i in range(3)]
    np.testing.assert_allclose(total.scatter[:, -1, -1], expected, rtol=1e-3)


def test_rescaling_is_rescaling_the_rows():
    z, x, y = sample(1)
    found, expected = (
        Batch.from_samples(z, x, y, 4).rescaled(-3, 7),
        Batch.from_samples(z, x, 7 - 3 * y, 4),
    )
    np.testing.assert_allclose(found.means, expected.means)
    np.testing.assert_allclose(found.scatter, expected.scatter)


def test_bad_rows_and_merges_are_refused():
    with pytest.raises(InputError, match="from 0 to 1"):
        Batch.from_samples([2], [[1.0]], [1.0], 2)
    with pytest.raises(InputError, match="NaN"):
        Batch.from_samples([0], [[1.0]], [np.nan], 2)
    with pytest.raises(InputError, match="cannot merge"):
        Batch.empty(2, 2) + Batch.empty(3, 2)
