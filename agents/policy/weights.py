"""The network of `RowPolicy`, played on numpy alone."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from cpet_gym.tasks.rows import LAYOUTS

SPREAD = 3.0
"""Scales the centred observation to about unit size."""

SHARPNESS = 3.0
"""Scales the scores, so that few updates are needed to make a choice firm."""

STOP_ABOVE = -1.5
"""The log odds of stopping, about one in five, above which deterministic play stops.

A policy that stops with that chance at every step soon does. It may never learn to reach one half.
"""


def network_actions(weights: Mapping[str, Any], observations: np.ndarray, stop: bool) -> Any:
    """The deterministic action for each observation, given a `RowNetwork`'s `state_dict`."""

    def layers(name: str, values: np.ndarray) -> np.ndarray:
        for index in range(0, sum(key.startswith(f"{name}.") for key in weights), 2):
            values = np.maximum(values, 0) if index else values
            values = values @ weights[f"{name}.{index}.weight"].T + weights[f"{name}.{index}.bias"]
        return values

    width, n_own = LAYOUTS[2].width, len(LAYOUTS[2].own)
    rows = SPREAD * (observations.reshape(*observations.shape[:-1], -1, width) - 0.5)
    own, shared = rows[..., :n_own], rows[..., 0, n_own:]
    summary = np.concatenate([own.mean(axis=-2), own.max(axis=-2), shared], axis=-1)
    # As a matrix of one row, each summary is rounded alike however many observations there are.
    summary = summary[..., None, :]
    hidden = own @ weights["row.weight"].T + layers("context", summary)
    scores = layers("score", np.maximum(hidden, 0)) + own @ weights["direct.weight"].T
    highest = np.take_along_axis(own, scores.argmax(axis=-2)[..., None], axis=-2)
    # Equal rows have equal scores but for the processor's rounding. The first of them is taken.
    best = (own == highest).all(axis=-1).argmax(axis=-1)
    stops = SHARPNESS * layers("stop", summary)[..., 0, 0] > STOP_ABOVE
    return np.where(stops & stop, rows.shape[-2], best)
