"""Reads samples from other packages' containers, with their masks and units.

None of those packages is imported: their objects are known by their attributes.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._common.conversion import check_exact, float_array, real_array
from .._common.typing import AnyArray, Array


class Untouched(NamedTuple):
    """An `x` that reaches the model as it is. A trace on its values must agree with that."""

    value: Any


def is_lazy(value: Any) -> bool:
    """Whether it is a Dask array."""
    return hasattr(value, "map_blocks") and hasattr(value, "_meta") and hasattr(value, "chunks")


def _is_rows(value: Any) -> bool:
    """Whether it is a list of containers, whose masks and units NumPy would drop."""
    is_list = isinstance(value, (list, tuple)) and len(value) > 0
    if not is_list or np.ndim(value[0]) == 0:
        return False
    return any(type(row) not in _PLAIN or _is_rows(row) for row in value)


FLOAT = np.dtype(np.float64)
_PLAIN = (np.ndarray, list, tuple, float, int, type(None))


def unit_of(value: Any) -> Any:
    """The unit of an astropy or pint quantity, a table column or an `NDData`, or `None`."""
    if type(value) is np.ndarray or type(value) is float:
        return None
    if isinstance(value, (list, tuple)):
        return unit_of(value[0]) if value else None
    if hasattr(value, "dims") and hasattr(value, "data"):
        return unit_of(value.data)
    if hasattr(value, "magnitude") and hasattr(value, "dimensionality"):
        return value.units
    unit = getattr(value, "unit", None)
    return unit if hasattr(unit, "physical_type") else None


def has_mask(value: Any) -> bool:
    """Whether it is a container that can mark samples as missing."""
    if type(value) in _PLAIN:
        return _is_rows(value) and any(map(has_mask, value))
    value = value._meta if is_lazy(value) else getattr(value, "magnitude", value)
    mask = getattr(value, "mask", None)
    return mask is not None and not callable(mask)


def _factor(own: Any, wanted: Any, name: str) -> float:
    """What turns differences in the unit `own` into ones in `wanted`, or into plain numbers."""
    try:
        if hasattr(own, "physical_type"):
            return float(own.to("" if wanted is None else wanted))
        zero, one = (own._REGISTRY.Quantity(end, own).m_as(wanted or "") for end in (0.0, 1.0))
        return float(one - zero)
    except (TypeError, ValueError, AttributeError) as error:
        target = "plain numbers" if wanted is None else wanted
        raise ValueError(
            f"{name} has the unit {own}, which cannot be converted to {target}; give it the unit "
            "of what it belongs to, or pass plain numbers"
        ) from error


def unwrap(value: Any, name: str, unit: Any = None) -> Any:
    """`value` in `unit` as a plain, masked or Dask array. Large ones are not copied needlessly."""
    if type(value) is np.ndarray or is_lazy(value):
        return value
    own = unit_of(value)
    if isinstance(value, (list, tuple)):
        if own is None and not _is_rows(value):
            return value
        rows = [unwrap(row, name, unit) for row in value]
        return np.ma.stack(rows) if any(map(has_mask, rows)) else np.array(rows)
    if hasattr(value, "dims") and hasattr(value, "data"):
        return unwrap(value.data, name, unit)
    if hasattr(value, "isna") and hasattr(value, "to_numpy") and np.any(value.isna()):
        return value.to_numpy(dtype=float, na_value=np.nan)
    if getattr(value, "uncertainty", None) is not None:
        raise ValueError(
            f"{name} has an uncertainty, which a fit would not use; pass its data, and give its "
            "errors as sigma"
        )
    mask = getattr(value, "magnitude", value).mask if has_mask(value) else None
    if own is not None or mask is not None:
        value = getattr(value, "magnitude", getattr(value, "unmasked", value))
        value = value if is_lazy(value) else np.asarray(value)
    if own is not None and own != unit:
        value = value * _factor(own, unit, name)
    return value if mask is None else np.ma.MaskedArray(value, mask)


def with_nan(value: Any) -> Any:
    if not has_mask(value):
        return value
    values = check_exact(np.asarray(value.data), "a masked array")
    missing = complex(np.nan, np.nan) if values.dtype.kind == "c" else np.nan
    return np.where(np.ma.getmaskarray(value), missing, values)


def samples(value: Any, name: str, unit: Any = None) -> Array:
    """Real samples as floats in `unit`, with NaN for those that are masked or missing."""
    if type(value) is not np.ndarray:
        value = unwrap(value, name, unit)
        value = with_nan(value.compute() if is_lazy(value) else value)
    elif value.dtype is FLOAT and value.flags.carray:
        return value
    return float_array(check_exact(real_array(value, name), name), name)


def real_and_imaginary(value: Any, name: str, unit: Any = None) -> tuple[Array, Array]:
    """The two parts of complex samples, or real errors twice."""
    array: AnyArray = np.asarray(with_nan(unwrap(value, name, unit)))
    components = (array.real, array.imag) if array.dtype.kind == "c" else (array, array)
    real, imaginary = (samples(component, name) for component in components)
    # `z[k] = np.nan` stores `nan + 0j`, whose zero is no measurement.
    is_missing = np.isnan(real) | np.isnan(imaginary)
    if is_missing.any():
        return np.where(is_missing, np.nan, real), np.where(is_missing, np.nan, imaginary)
    return real, imaginary


def read_covariance(covariance: Any, size: int, is_complex: bool, unit: Any) -> Array:
    """The covariance matrix of `size` observations, or of their real and then imaginary parts."""
    matrix = samples(covariance, "covariance", None if unit is None else unit**2)
    if is_complex and matrix.shape == (size, size):
        return float_array(np.kron(np.eye(2), matrix), "covariance")
    size *= 1 + is_complex
    if matrix.shape != (size, size):
        raise ValueError(
            f"covariance has shape {matrix.shape}, but {size} real observations need {size, size}"
        )
    return matrix.copy()


def by_dimension(value: Any, y: Any, dims: Sequence[Any], name: str) -> Any:
    """`value` with each xarray in it arranged to broadcast against the `dims` of the xarray `y`."""
    if isinstance(value, dict):
        return {key: by_dimension(entry, y, dims, name) for key, entry in value.items()}
    if type(value) in (list, tuple):
        return type(value)(by_dimension(entry, y, dims, name) for entry in value)
    common = [dim for dim in dims if dim in getattr(value, "dims", ())]
    if not common:
        return value
    for dim in common:
        if (
            dim in value.indexes
            and dim in y.indexes
            and not y.indexes[dim].equals(value.indexes[dim])
        ):
            raise ValueError(f"{name} and the data have different coordinates along {dim!r}")
    wanted = list(dims[dims.index(common[0]) :])
    order = [*wanted, ...] if value.dims[0] in common else [..., *wanted]
    return value.expand_dims([dim for dim in wanted if dim not in common]).transpose(*order)


def with_samples_last(y: Any, x: Any, ndim: int) -> Any:
    """The xarray `y` with the dimensions of `x` last."""
    predictors = x if isinstance(x, (list, tuple)) else [x]
    own = [dim for dim in y.dims if any(dim in getattr(each, "dims", ()) for each in predictors)]
    if not own or not all(hasattr(each, "dims") for each in predictors):
        return y
    if len(own) != ndim:
        if y.dims[-1] in own:
            return y
        raise ValueError(
            f"x runs along {own}, but the last dimension of the data is {y.dims[-1]!r}; transpose "
            "the data so that the samples come last, or set sample_ndim"
        )
    return y.transpose(..., *own)


def transposed_like(value: Any, y: Any, dims: Sequence[Any], name: str) -> Any:
    """A plain array that goes with the xarray `y`, once the dimensions of that are `dims`."""
    if isinstance(value, tuple):
        return tuple(transposed_like(entry, y, dims, name) for entry in value)
    if y.dims == dims or hasattr(value, "dims") or np.ndim(value) < 2:
        return value
    if np.ndim(value) != y.ndim:
        raise ValueError(f"{name} must be an xarray, or have all the axes of the data {y.dims}")
    return np.transpose(
        value if unit_of(value) is not None else unwrap(value, name),
        [y.dims.index(dim) for dim in dims],
    )
