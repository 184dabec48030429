"""NumPy's linear algebra on small matrices of traced values."""

from __future__ import annotations

from functools import reduce
from typing import Any

import numpy as np

from ..._common.conversion import float_array
from ..._common.typing import Array
from .callbacks import call_back
from .session import active_session, refuse
from .values import is_complex, is_traced, objects, plain, replaces, traced_array, where, wrap


@replaces(np.linalg.norm)
def norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = traced_array(x)
    is_matrix = np.size(axis) == 2 if axis is not None else x.ndim == 2
    if ord in (None, "fro") or (ord == 2 and not is_matrix):
        return np.sqrt(
            np.sum(np.real(x * np.conj(x)) if is_complex(x) else x * x, axis, keepdims=keepdims)
        )
    if is_matrix and x.ndim == 2 and ord in (1, np.inf):
        return np.max(np.sum(np.abs(x), 0 if ord == 1 else 1, keepdims=keepdims), keepdims=keepdims)
    if is_matrix:
        raise refuse(f"the matrix norm with ord={ord} cannot be traced")
    if np.isinf(ord):
        return (np.max if ord > 0 else np.min)(np.abs(x), axis, keepdims=keepdims)
    if ord == 0:
        return np.count_nonzero(x, axis=axis, keepdims=keepdims)
    return np.sum(np.abs(x) ** ord, axis, keepdims=keepdims) ** (1 / ord)


def square(a: Any) -> Any:
    a = traced_array(a)
    if a.ndim < 2 or a.shape[-1] != a.shape[-2]:
        raise np.linalg.LinAlgError("Last 2 dimensions of the array must be square")
    return a


def _eliminate(rows: Any, columns: int) -> tuple[Any, Any]:
    """Gaussian elimination on stacked matrices, and the sign of its permutation.

    Partial pivoting needs no branches: each candidate row is exchanged where it is larger.
    """
    rows = traced_array(objects(rows).copy())
    sign = 1.0
    for k in range(columns):
        for i in range(k + 1, rows.shape[-2]):
            pivot = rows[..., k, k:].copy()
            other = rows[..., i, k:].copy()
            swap = np.abs(other[..., :1]) > np.abs(pivot[..., :1])
            rows[..., k, k:], rows[..., i, k:] = (
                where(swap, other, pivot),
                where(swap, pivot, other),
            )
            sign = where(swap, np.negative(sign), sign)
        pivot = rows[..., k : k + 1, k:]
        factors = where(pivot[..., :1] == 0, 0.0, rows[..., k + 1 :, k : k + 1] / pivot[..., :1])
        rows[..., k + 1 :, k + 1 :] -= factors * pivot[..., 1:]
    return rows, sign


@replaces(np.linalg.solve)
def solve(a: Any, b: Any) -> Any:
    a = square(a)
    b = traced_array(b)
    if b.ndim == 1:
        return solve(a, b[:, None])[..., 0]
    n = a.shape[-1]
    stack = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    sides = [np.broadcast_to(objects(side), stack + side.shape[-2:]) for side in (a, b)]
    rows, _ = _eliminate(np.concatenate(sides, axis=-1), n - 1)
    x = rows[..., n:]
    for k in reversed(range(n)):
        x[..., k, :] /= rows[..., k, k : k + 1]
        x[..., :k, :] -= rows[..., :k, k : k + 1] * x[..., k : k + 1, :]
    return x


@replaces(np.linalg.inv)
def inverse(a: Any) -> Any:
    return solve(a, np.eye(square(a).shape[-1]))


@replaces(np.linalg.det)
def determinant(a: Any) -> Any:
    a = square(a)
    n = a.shape[-1]
    if n > 4:
        rows, sign = _eliminate(a, n - 1)
        return np.prod(np.diagonal(rows, axis1=-2, axis2=-1), axis=-1) * sign[..., 0]
    if n == 1:
        return a[..., 0, 0]
    # Cofactors have the right derivatives at a singular matrix too.
    return sum(
        (-1) ** k * a[..., 0, k] * determinant(np.delete(a[..., 1:, :], k, axis=-1))
        for k in range(n)
    )


@replaces(np.linalg.cholesky)
def cholesky(a: Any) -> Any:
    a = square(a)
    lower = np.zeros_like(a)
    for k in range(a.shape[-1]):
        column = a[..., k:, k] - np.sum(
            lower[..., k:, :k] * np.conj(lower[..., k : k + 1, :k]), axis=-1
        )
        error = np.linalg.LinAlgError("Matrix is not positive definite")
        active_session().require(np.all(np.real(column[..., 0]) > 0), error)
        lower[..., k:, k] = column / np.sqrt(column[..., :1])
    return lower


@replaces(np.linalg.slogdet)
def _sign_and_log_determinant(a: Any) -> Any:
    value = determinant(a)
    return type(np.linalg.slogdet([[1.0]]))(np.sign(value), np.log(np.abs(value)))


@replaces(np.linalg.multi_dot)
def _chain(arrays: Any) -> Any:
    return reduce(np.dot, arrays)


@replaces(np.linalg.matrix_power)
def _matrix_power(a: Any, n: int) -> Any:
    factor = square(a) if n >= 0 else inverse(a)
    return reduce(np.matmul, [factor] * abs(n)) if n else objects(np.eye(factor.shape[-1]))


@replaces(np.linalg.pinv)
def pseudo_inverse(a: Any, rcond: Any = None, hermitian: bool = False, *, rtol: Any = None) -> Any:
    """NumPy computes it during the solve, so that the rank is found as it would find it."""
    a = traced_array(a)
    cutoff = next(c for c in (rcond, rtol, 1e-15) if c is not None)
    if a.ndim > 2:
        return np.stack([pseudo_inverse(matrix, cutoff) for matrix in a])
    if not is_traced(a):
        return np.linalg.pinv(plain(a), cutoff)
    entries = call_back(_pseudo_inverses, (a.shape, float(cutoff)), list(a.flat), a.size)
    return wrap(objects(entries).reshape(a.shape[::-1]))


def _pseudo_inverses(
    setup: tuple[tuple[int, int], float], rows: Array, with_jacobians: bool
) -> tuple[Array, Array | None]:
    (m, n), cutoff = setup
    a = rows.reshape(-1, m, n)
    is_finite = np.isfinite(a).all(axis=(1, 2), keepdims=True)
    b = np.where(is_finite, np.linalg.pinv(np.where(is_finite, a, 0.0), cutoff), np.nan)
    if not with_jacobians:
        return b, None
    # At constant rank, dB = -B dA B + B Bᵀ dAᵀ (I - A B) + (I - B A) dAᵀ Bᵀ B
    # (Golub and Pereyra, 1973). The axes below are those of B and then those of A.
    transposed = b.transpose(0, 2, 1)
    jacobians = -np.einsum("sik,slj->sijkl", b, b)
    jacobians += np.einsum("sil,skj->sijkl", b @ transposed, np.eye(m) - a @ b)
    jacobians += np.einsum("sil,skj->sijkl", np.eye(n) - b @ a, transposed @ b)
    return b, jacobians


@replaces(np.polyfit)
def _fit_polynomial(x: Any, y: Any, deg: int) -> Any:
    powers = np.power.outer(plain(traced_array(x)), np.arange(deg, -1.0, -1))
    # Columns of one length keep the matrix well conditioned.
    lengths = np.sqrt(np.sum(powers * powers, axis=0))
    return (least_squares(powers / lengths, y)[0].T / lengths).T


class _Untraced:
    """A result that is not traced. It may be ignored, and any use of it is refused."""

    def __init__(self, name: str) -> None:
        self._name = name

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise refuse(f"the {self._name} of lstsq cannot be traced")

    __array__ = __bool__ = __float__ = __index__ = __getitem__ = __len__ = _refuse
    __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = _refuse


@replaces(np.linalg.lstsq)
def least_squares(a: Any, b: Any, rcond: Any = None) -> Any:
    a = traced_array(a)
    b = traced_array(b)
    if rcond is None or rcond < 0:
        rcond = np.finfo(float).eps * (max(a.shape) if rcond is None else 1)
    x = pseudo_inverse(a, rcond) @ b
    misfit = np.atleast_1d(np.sum((a @ x - b) ** 2, axis=0))
    misfit = misfit if a.shape[0] > a.shape[1] else np.empty(0)
    if is_traced(a):
        return x, misfit, _Untraced("rank"), _Untraced("singular values")
    return x, misfit, *np.linalg.lstsq(float_array(a, "a"), np.zeros(len(a)), rcond)[2:]
