"""Compares what has run in place of the user's functions with those, and repeats the work if need
be."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from .. import _core
from .._errors import EvaluationError, RankDeficientError, TraceError
from .._tracing.recording import Trace, Witness
from .._tracing.recording.errors import code_of
from .costs.base import Binding
from .costs.plain import warn_of_fallback

T = TypeVar("T")
Failures = dict[Binding, TraceError]
Witnesses = Iterable[tuple[Binding, Witness]]

_fallbacks = itertools.count(1)
_last_fallback = 0
"""Problems share bindings, so each follows the fallbacks that have happened since it last
looked."""


class Confirmed:
    """The part of a problem that knows of fallbacks."""

    def __init__(self, native: _core.Problem) -> None:
        self._native = native
        self._fallback_seen = _last_fallback

    def _follow_fallbacks(self) -> None:
        last = _last_fallback
        if self._fallback_seen != last:
            self._native.follow_fallbacks()
            self._fallback_seen = last

    def _witnesses(self, only_news: bool = False, among: _core.Ids | None = None) -> Witnesses:
        found = self._native.witnesses(only_news, among)
        return [(binding, Witness(*rest)) for binding, *rest in found]


def compare(witnesses: Witnesses) -> Failures:
    """The bindings whose stand-ins differ from their functions."""
    by_binding: dict[Binding, list[Witness]] = {}
    for binding, witness in witnesses:
        by_binding.setdefault(binding, []).append(witness)
    failures = {}
    for binding, own in by_binding.items():
        try:
            if binding.stand_in is not None:
                binding.stand_in.compare(own)
        except TraceError as error:
            failures[binding] = error
    return failures


def blame(error: TraceError, bindings: Sequence[Binding]) -> Failures:
    """The bindings whose paths could not be traced when `error` was raised. It is raised again if
    none."""
    traces = {each: each.stand_in for each in bindings if isinstance(each.stand_in, Trace)}
    failures = {binding: trace.failure for binding, trace in traces.items() if trace.failure}
    # A failure in another process has left no mark here.
    failures = failures or {binding: error for binding, trace in traces.items() if trace.on_demand}
    if not any(binding.fall_back for binding in failures):
        raise error
    return {binding: failure for binding, failure in failures.items() if binding.fall_back}


def fall_back(failures: Failures, bindings: Sequence[Binding]) -> None:
    """Replaces the stand-ins that have failed, and those among `bindings` of the same code."""
    global _last_fallback

    def kind_of(binding: Binding) -> object:
        stand_in = binding.stand_in
        function = stand_in and stand_in.original.function
        return type(stand_in), code_of(function) or id(function)

    for binding, error in failures.items():
        if binding.fall_back is None:
            raise error
    causes = {kind_of(binding): (error, binding) for binding, error in failures.items()}
    for binding in {*failures, *bindings}:
        if binding.fall_back is not None and kind_of(binding) in causes:
            binding.fall_back(binding)
    _last_fallback = next(_fallbacks)
    for error, binding in causes.values():
        warn_of_fallback(error, binding)


def confirmed(
    problems: Sequence[Confirmed],
    work: Callable[[], T],
    witnesses: Callable[[T | None], Witnesses] | None = None,
    *,
    is_solve: bool = False,
) -> T:
    """The result of `work`, once the stand-ins in `problems` agree with their functions.

    Args:
        problems: Those that it works on.
        work: It is repeated after a fallback.
        witnesses: Chooses where to compare, given the result. The default is in all problems.
        is_solve: Whether to go back to the start before it is repeated.
    """

    def bindings() -> list[Binding]:
        return [binding for problem in problems for binding in problem._native.bindings()]

    def failures_after(result: T | None) -> Failures:
        if witnesses is not None:
            return compare(witnesses(result))
        return compare(each for problem in problems for each in problem._witnesses())

    while True:
        for problem in problems:
            problem._follow_fallbacks()
        try:
            result = work()
            failures = failures_after(result)
        except TraceError as error:
            failures = blame(error, bindings())
        except (EvaluationError, RankDeficientError):
            if not (failures := failures_after(None)):
                raise
        if not failures:
            return result
        for problem in problems if is_solve else ():
            problem._native.rewind()
        fall_back(failures, bindings())
