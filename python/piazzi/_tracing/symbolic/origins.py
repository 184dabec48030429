"""Whose a piece of code is, and what its bytecode shows."""

from __future__ import annotations

import dis
import functools
import os
import sys
from types import CodeType, FrameType

_FOUNDATIONS = frozenset({"numpy", "scipy", "piazzi", *sys.stdlib_module_names} - {"__main__"})
_STANDARD_LIBRARY = os.path.dirname(os.__file__) + os.sep
_HANDLERS = {"SETUP_FINALLY", "SETUP_WITH", "PUSH_EXC_INFO"}
_CACHED_CODES = 1024


def is_foundation(module: object) -> bool:
    """Whether the module of this name is Python's, NumPy's, SciPy's or ours."""
    return isinstance(module, str) and module.partition(".")[0] in _FOUNDATIONS


def is_own(module: object) -> bool:
    """Whether the module of this name is the user's own, and no installed package."""
    if is_foundation(module):
        return False
    file = getattr(sys.modules.get(str(module)), "__file__", None) or ""
    return module == "__main__" or not (
        "site-packages" in file or "dist-packages" in file or file.startswith(_STANDARD_LIBRARY)
    )


@functools.lru_cache(_CACHED_CODES)
def names_in(code: CodeType) -> frozenset[str]:
    """The globals and attributes that `code` and the functions defined in it name."""
    inner = (names_in(value) for value in code.co_consts if isinstance(value, CodeType))
    return frozenset(code.co_names).union(*inner)


@functools.lru_cache(_CACHED_CODES)
def _instructions(code: CodeType) -> dict[int, dis.Instruction]:
    return {instruction.offset: instruction for instruction in dis.get_instructions(code)}


@functools.lru_cache(_CACHED_CODES)
def can_catch(code: CodeType) -> bool:
    """Whether `code` has a `try` or a `with`."""
    return any(instruction.opname in _HANDLERS for instruction in _instructions(code).values())


def is_raise(code: CodeType, offset: int) -> bool:
    """Whether the instruction at `offset` belongs to a `raise` or a failed `assert`."""
    instruction = _instructions(code).get(offset)
    return instruction is not None and instruction.opname == "RAISE_VARARGS"


def is_formatting(frame: FrameType) -> bool:
    """Whether `frame` is applying `%`. No other `%` converts a traced operand to a number."""
    instruction = _instructions(frame.f_code).get(frame.f_lasti)
    return instruction is not None and (
        instruction.opname == "BINARY_MODULO"
        or (instruction.opname == "BINARY_OP" and instruction.argrepr == "%")
    )
