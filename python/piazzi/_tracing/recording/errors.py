"""Says where and why a trace failed."""

from __future__ import annotations

import linecache
import traceback
from typing import Any

from ..._errors import TraceError
from ..symbolic.origins import is_foundation, is_own

_REMEDY = (
    "Any code can run inside pz.numeric_diff or pz.analytic: wrap the whole function, or wrap that "
    "part alone and call it from the rest."
)


def code_of(function: Any) -> Any:
    """The code that a call of `function` starts in, or `None`."""
    return getattr(function, "__code__", None) or getattr(type(function).__call__, "__code__", None)


def name_of(function: Any) -> str:
    return str(getattr(function, "__name__", type(function).__name__))


def _reason(error: BaseException) -> str:
    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, TraceError):
        cause = cause.__cause__
    return str(cause) if cause else f"it raises {error!r} on traced values"


def _place(file: str, line: int) -> str:
    source = linecache.getline(file, line).strip()
    return f'"{file}", line {line}\n' + (f"    {source}\n" if source else "")


def located(error: BaseException, function: Any) -> TraceError:
    """A `TraceError` that names the line that stopped the trace, and a remedy."""
    if getattr(error, "is_located", False):
        return TraceError(*error.args)
    code = code_of(function)
    own = innermost = (code.co_filename, code.co_firstlineno) if code else None
    for frame, line in traceback.walk_tb(error.__traceback__):
        module = frame.f_globals.get("__name__")
        if not is_foundation(module):
            innermost = frame.f_code.co_filename, line
            own = innermost if is_own(module) else own
    where = f" at {_place(*innermost)}" if innermost else ": "
    if own and own != innermost:
        where += f"called from {_place(*own)}"
    message = f"cannot trace {name_of(function)}{where}{_reason(error)}. {_REMEDY}"
    placed = TraceError(message).with_traceback(error.__traceback__)
    vars(placed)["is_located"] = True
    return placed
