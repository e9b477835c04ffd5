import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_limits

from evaluation.analysis import analyze


@pytest.fixture(autouse=True, scope="module")
def one_thread():
    """These matrices are small, so further threads of BLAS would only spin."""
    with threadpool_limits(1, "blas"):
        yield


@pytest.fixture
def experiment():
    """Makes a log in which `pro` is `effect` ahead of `free`, and the keen choose `pro`."""

    def make(size=3000, effect=0.6, mailed=0.5, seed=0):
        rng = np.random.default_rng(seed)
        mail, keen = rng.random(size) < mailed, rng.normal(size=size)
        pro = keen + 1.6 * mail > 0.8
        return pd.DataFrame(
            {
                "encouragement": np.where(mail, "mail", "none"),
                "treatment": np.where(pro, "pro", "free"),
                "outcome": 10 + effect * pro + keen,
            }
        )

    return make


@pytest.fixture
def with_score():
    """Moves `pro`'s outcomes so that it is exactly so many standard errors ahead."""

    def move(frame, score):
        row = analyze(frame).differences[0]
        lead = row["estimate"] * (1 if row["first"] == "pro" else -1)
        shift = (score * row["std_error"] - lead) * (frame.treatment == "pro")
        return frame.assign(outcome=frame.outcome + shift)

    return move
