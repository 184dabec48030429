"""Traces a model as a function of one sample, and compares the trace with the model."""

from __future__ import annotations

import contextlib
import functools
import weakref
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._common.typing import AnyArray, Array, Function, Shape
from .._errors import TraceError
from .._tracing.recording.attempts import first_that_holds
from .._tracing.recording.comparison import (
    Call,
    Mismatch,
    OnKnownPaths,
    Witness,
    check_slopes,
    check_slopes_with_care,
    check_values,
    is_known,
)
from .._tracing.recording.errors import located
from .._tracing.recording.original import Original
from .._tracing.recording.paths import OnDemand, Recorded, function_of
from .._tracing.recording.runs import Runner, Signature
from .._tracing.recording.state import Snapshot
from .model import Model, arrange

_NOT_POINTWISE = "its value at a sample depends on other samples, or on the sample's position"
_MAX_LATE_PATHS = 32
"""Tracing more paths than this during a fit takes longer than calling the model back."""


class Pointwise(NamedTuple):
    """A model as a function of its parameters and one sample."""

    function: _core.Function
    on_demand: OnDemand | None = None
    """What traces its further paths, which must live as long as it does."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _decoded, (self.function.encode(),)


def _decoded(words: Array | None) -> Pointwise | None:
    """A trace that calls Python cannot be sent to another process, and is made again there."""
    return None if words is None else Pointwise(_core.Function(words))


def _on_two_samples(
    function: Function,
    axis: int | None,
    shape: Shape,
    is_complex: bool,
    parameters: AnyArray,
    pair: AnyArray,
) -> Any:
    result = function(arrange(pair.T[:-1] if is_complex else pair.T, axis, shape), *parameters)
    if is_complex:
        return (1 - pair[:, -1]) * np.real(result) + pair[:, -1] * np.imag(result)
    return result if np.ndim(result) else [result, result]


def _on_one_sample(on_pair: Function, parameters: AnyArray, sample: AnyArray) -> Any:
    return np.ravel(on_pair(parameters, np.stack([sample, sample])))[:1]


def _with_late_paths(recorded: Recorded, on_pair: Function, size: int, start: Array) -> Pointwise:
    """The model on all paths, from its open trace on two samples. `start` is a point with one."""
    on_sample = functools.partial(_on_one_sample, on_pair)
    signature = Signature([(size,), (len(start) - size,)], "ff", 1)
    original = Original(on_sample, signature, Snapshot(on_sample))
    runner = Runner(on_sample, signature, original.state)
    runner.is_watchful = False
    on_demand = OnDemand(runner, original, recorded.is_adapted, 1)
    on_demand.paths_left = _MAX_LATE_PATHS
    function = on_demand.complete(recorded.function, lambda inputs: inputs + inputs[size:])
    return Pointwise(function, on_demand)


def _compare(function: _core.Function, columns: Array, point: Array, expected: Array) -> None:
    worst = function.worst_columns(point.tolist(), columns, expected)
    calls = [Call(np.concatenate([point, columns[:, k]]), expected[k : k + 1]) for k in worst]
    try:
        check_values(function, calls)
    except Mismatch:
        raise Mismatch(f"{_NOT_POINTWISE}, or it is no pure function of its arguments") from None


def _check_has_slope(
    function: _core.Function, model: Model, predictors: Array, point: Array, expected: Array
) -> None:
    """Refuses a trace without any slope whose model does move, as one that is rounded does."""
    columns = model.for_trace(predictors)
    for some in columns[:, :: 1 + columns.shape[1] // 8], columns:
        rows = np.hstack([np.tile(point, (some.shape[1], 1)), some.T])
        if function.evaluate(rows, True)[1].reshape(rows.shape)[:, : len(point)].any():
            return
    rows[:, : len(point)] *= 1.1
    with OnKnownPaths():
        if not np.allclose(function.evaluate(rows, False)[0], expected, equal_nan=True):
            raise TraceError("it moves in steps, as if it were rounded, and so has no slope")


_attempts: weakref.WeakKeyDictionary[Any, dict[Any, _core.Function | str]] = (
    weakref.WeakKeyDictionary()
)
"""For each function, or each object with methods, its last trace in some forms or why it has none.

An attempt takes longer than a small fit. Calling a model back is right in any case, and a trace is
used again only if it still agrees with the model on all samples, at the start and at the solution.
"""


def _attempts_on(function: Function) -> dict[Any, _core.Function | str]:
    with contextlib.suppress(TypeError):
        return _attempts.setdefault(getattr(function, "__self__", function), {})
    return {}


def trace_pointwise(model: Model, predictors: Array, point: Array) -> Pointwise:
    """The model as a function of one sample.

    It is traced on two samples, which shows whether either result depends on the other's `x`. Then
    it is compared with a direct call on all samples at `point`.

    Raises:
        TraceError: If it is no such function, or cannot be traced.
    """
    if not model.is_by_sample or model.x_shape is None:
        raise TraceError("x is no array with one entry for each sample")
    size = len(point)
    attempts = _attempts_on(model.function)
    key = getattr(model.function, "__code__", None), size, predictors.shape, model[1:5]
    known = attempts.get(key)
    if isinstance(known, str):
        raise TraceError(known)
    expected = model.direct(point, predictors)
    columns = model.for_trace(predictors)
    if known is not None:
        with contextlib.suppress(Mismatch):
            _compare(known, columns, point, expected)
            return Pointwise(known)
    pair = columns[:, [0, -1]].T
    shape = (*[1] * (len(model.x_shape) - 1), 2)
    on_pair = functools.partial(
        _on_two_samples, model.function, model.axis, shape, model.is_complex
    )
    runner = Runner(on_pair, Signature([(size,), pair.shape], "ff", 1), Snapshot(on_pair))

    start = np.append(point, pair)

    def accept(recorded: Recorded) -> Pointwise:
        if recorded.kept:
            raise TraceError("it calls a cost back")
        function = None
        if recorded.num_values == 2 and not recorded.has_clipped_slice:
            values = recorded.function
            if recorded.is_open:
                values = function_of(
                    lambda inputs: recorded.function.inline(inputs)[:2], size, len(start)
                )
            function = values.elementwise(size)
        if function is None:
            raise TraceError(_NOT_POINTWISE)
        traced = Pointwise(function)
        if recorded.is_open:
            traced = _with_late_paths(recorded, on_pair, size, np.append(point, pair[0]))
        _compare(traced.function, columns, point, expected)
        _check_has_slope(traced.function, model, predictors, point, expected)
        points = np.hstack([[point, point], pair])
        if runner.effects.is_harmless:
            check_slopes(traced.function, size, points)
        else:
            check_slopes_with_care(traced.function, Witness.unbounded(points[0], size), points)
        return traced

    try:
        traced = first_that_holds(runner, start, accept)
    except Exception as error:
        failure = located(error, model.function)
        attempts[key] = str(failure)
        raise failure from None
    finally:
        if runner.effects.may_write:
            # This overwrites the traced values in places that no snapshot sees.
            model.direct(point, predictors)
    if traced.on_demand is None:
        attempts[key] = traced.function
    return traced


def check_solution(
    function: _core.Function, model: Model, predictors: Array, solution: Witness
) -> None:
    """Raises `TraceError` unless the trace is the model at a fit's solution, and beside it."""
    columns = model.for_trace(predictors)
    direction = solution.direction()
    neighbour = solution.neighbour(direction)
    try:
        _compare(function, columns, solution.point, model.direct(solution.point, predictors))
        if is_known(function, np.concatenate([neighbour, columns[:, 0]])):
            with OnKnownPaths():
                _compare(function, columns, neighbour, model.direct(neighbour, predictors))
                middle = np.concatenate([solution.point, columns[:, columns.shape[1] // 2]])
                check_slopes(function, len(neighbour), middle[None], direction)
    except Exception as error:
        _attempts_on(model.function).clear()
        raise located(error, model.function) from None
