"""Array types, and the rank-revealing steps that several modules share."""

from __future__ import annotations

from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]

RANK_TOLERANCE = 1e-10
"""A singular value below this share of the largest counts as zero."""

_Array = TypeVar("_Array", bound=np.ndarray)


def frozen(array: _Array) -> _Array:
    """Make `array` read-only, in place."""
    array.flags.writeable = False
    return array


class ReadOnlyArrays:
    """Keeps an object's arrays read-only through a pickle or a deep copy, which reset the flag."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        for value in state.values():
            if isinstance(value, np.ndarray):
                frozen(value)
        self.__dict__.update(state)


def row_space(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """The thin SVD `u, s, vt` of `matrix`, cut to its numerical rank."""
    u, s, vt = np.linalg.svd(matrix, full_matrices=False)
    rank = int(np.count_nonzero(s > RANK_TOLERANCE * s[0])) if s.size else 0
    return u[:, :rank], s[:rank], vt[:rank]


def rank(matrix: Floats) -> int:
    """The numerical rank of `matrix`."""
    return len(row_space(matrix)[1])


def outside_span(vectors: Floats, basis: Floats) -> Bools:
    """Which rows of `vectors` leave the span of the orthonormal rows of `basis`."""
    residual = vectors - (vectors @ basis.T) @ basis
    return np.linalg.norm(residual, axis=1) > 1e-8 * np.linalg.norm(vectors, axis=1)


def spanning_rows(matrix: Floats) -> Ints:
    """Sorted indices of rows that span the row space, chosen greedily by what each one adds."""
    residual = np.array(matrix, dtype=float)
    lengths = np.einsum("ij,ij->i", residual, residual)
    negligible = RANK_TOLERANCE**2 * lengths.max()
    chosen: list[int] = []
    while len(chosen) < min(matrix.shape) and lengths.max() > negligible:
        chosen.append(int(lengths.argmax()))
        unit = residual[chosen[-1]] / np.sqrt(lengths.max())
        residual -= np.outer(residual @ unit, unit)
        lengths = np.einsum("ij,ij->i", residual, residual)
    return np.array(sorted(chosen), dtype=np.int64)
