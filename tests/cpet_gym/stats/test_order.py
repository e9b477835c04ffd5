import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cpet_gym.stats.order import deal, first_pulls


@given(st.lists(st.integers(0, 10**13), min_size=1, max_size=5), st.integers(1, 9), st.randoms())
def test_a_deal_keeps_both_margins(counts, spans, random):
    cuts = sorted(random.randint(0, sum(counts)) for _ in range(spans - 1))
    sizes = np.diff([0, *cuts, sum(counts)])
    table = deal(np.random.default_rng(0), np.array(counts), sizes)
    assert table.min() >= 0
    assert (table.sum(axis=0).tolist(), table.sum(axis=1).tolist()) == (counts, sizes.tolist())


@pytest.mark.parametrize("scale", [1, 10**10])
def test_each_entry_is_hypergeometric(scale):
    rng, counts, sizes = np.random.default_rng(0), np.array([30, 50, 20]), np.array([10, 60, 30])
    drawn = np.array([deal(rng, scale * counts, scale * sizes)[1, 2] for _ in range(1000)])
    variance = 60 * scale * 0.2 * 0.8 * 40 * scale / (100 * scale - 1)
    assert drawn.mean() == pytest.approx(60 * scale * 0.2, abs=0.1 * variance**0.5)
    assert drawn.var() == pytest.approx(variance, rel=0.15)


def test_a_rare_instrument_can_come_early():
    rng = np.random.default_rng(0)
    early = [first_pulls(rng, np.array([99, 1]), 20).sum() for _ in range(1000)]
    assert np.mean(early) == pytest.approx(0.2, abs=0.04)
