"""Says where and why a trace failed."""

from __future__ import annotations

import linecache
import traceback
from typing import Any

from .._errors import TraceError
from .._trace.origins import is_foundation, is_own


def name_of(function: Any) -> str:
    return str(getattr(function, "__name__", type(function).__name__))


def _reason(error: BaseException) -> str:
    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, TraceError):
        cause = cause.__cause__
    if cause is not None:
        return str(cause)
    return (
        f"it raises {error!r} on traced values, so that operation is not supported. Write it in "
        "NumPy, or wrap that part alone in pz.numeric_diff or pz.analytic and call it from here"
    )


def _place(file: str, line: int) -> str:
    source = linecache.getline(file, line).strip()
    return f'"{file}", line {line}\n' + (f"    {source}\n" if source else "")


def located(error: BaseException, function: Any) -> TraceError:
    """A `TraceError` that names the line that stopped the trace, and a remedy."""
    code = getattr(function, "__code__", None) or getattr(type(function).__call__, "__code__", None)
    own = innermost = (code.co_filename, code.co_firstlineno) if code else None
    for frame, line in traceback.walk_tb(error.__traceback__):
        module = frame.f_globals.get("__name__")
        if not is_foundation(module):
            innermost = frame.f_code.co_filename, line
            own = innermost if is_own(module) else own
    where = f" at {_place(*innermost)}" if innermost else ": "
    if own and own != innermost:
        where += f"called from {_place(*own)}"
    message = f"cannot trace {name_of(function)}{where}{_reason(error)}."
    return TraceError(message).with_traceback(error.__traceback__)
