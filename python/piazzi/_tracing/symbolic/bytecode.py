"""What a function's bytecode shows.

Python may rename its operations in any version. So each question is first put to a few samples
whose
answers are known, and if one comes out wrong, the question always gets its cautious answer.
"""

from __future__ import annotations

import dis
import functools
from collections.abc import Callable, Iterator
from types import CodeType, FrameType
from typing import NamedTuple

_CACHED_CODES = 1024

Test = Callable[[dis.Instruction], bool]


def _with_inner(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_inner(constant)


@functools.lru_cache(_CACHED_CODES)
def names_in(code: CodeType) -> frozenset[str]:
    """The globals and attributes that `code` and the functions defined in it name."""
    return frozenset().union(*(each.co_names for each in _with_inner(code)))


@functools.lru_cache(_CACHED_CODES)
def _instructions(code: CodeType) -> dict[int, dis.Instruction]:
    return {instruction.offset: instruction for instruction in dis.get_instructions(code)}


def _is_handler(step: dis.Instruction) -> bool:
    return step.opname in ("SETUP_FINALLY", "SETUP_WITH", "PUSH_EXC_INFO")


def _is_raise(step: dis.Instruction) -> bool:
    return step.opname == "RAISE_VARARGS"


def _is_modulo(step: dis.Instruction) -> bool:
    return step.opname == "BINARY_MODULO" or (step.opname == "BINARY_OP" and step.argrepr == "%")


def _is_import(step: dis.Instruction) -> bool:
    return step.opname == "IMPORT_NAME"


def _sets_entry(step: dis.Instruction) -> bool:
    is_in_place = step.opname == "BINARY_OP" and step.argrepr.endswith("=")
    return is_in_place or step.opname.startswith(
        ("STORE_SUBSCR", "DELETE_SUBSCR", "STORE_SLICE", "INPLACE_")
    )


def _sets_attribute(step: dis.Instruction) -> bool:
    return step.opname in ("STORE_ATTR", "DELETE_ATTR")


def _sets_global(step: dis.Instruction) -> bool:
    return step.opname in ("STORE_GLOBAL", "DELETE_GLOBAL")


def _sets_cell(step: dis.Instruction) -> bool:
    return step.opname in ("STORE_DEREF", "DELETE_DEREF")


_SAMPLES: dict[Test, list[str]] = {
    _is_handler: ["try: a()\n  except b: pass", "with a: b()"],
    _is_raise: ["raise a"],
    _is_modulo: ["return a % b"],
    _is_import: ["import math", "from math import pi"],
    _sets_entry: ["a[b] = 1", "a[1:b] = 1", "del a[b]", "a += b"],
    _sets_attribute: ["a.x = b", "del a.x"],
    _sets_global: ["global g; g = a", "global g; del g"],
    _sets_cell: ["nonlocal c; c = a", "nonlocal c; del c"],
}
"""Bodies of a function, each with an instruction that passes the test."""

_PLAIN_SAMPLE = "return a.x + b[1] * a(g, c)"


def _sample_passes(body: str, test: Test) -> bool:
    module = compile(f"def outer(c):\n def inner(a, b):\n  {body}", "<sample>", "exec")
    *_, inner = _with_inner(module)
    return any(map(test, dis.get_instructions(inner)))


@functools.cache
def _works(test: Test) -> bool:
    finds_all = all(_sample_passes(body, test) for body in _SAMPLES[test])
    return finds_all and not _sample_passes(_PLAIN_SAMPLE, test)


@functools.lru_cache(_CACHED_CODES)
def can_catch(code: CodeType) -> bool:
    """Whether `code` may have a `try` or a `with`."""
    return not _works(_is_handler) or any(map(_is_handler, _instructions(code).values()))


def _is_at(code: CodeType, offset: int, test: Test) -> bool:
    instruction = _instructions(code).get(offset)
    return instruction is not None and _works(test) and test(instruction)


def is_raise(code: CodeType, offset: int) -> bool:
    """Whether the instruction at `offset` surely belongs to a `raise` or a failed `assert`."""
    return _is_at(code, offset, _is_raise)


def is_formatting(frame: FrameType) -> bool:
    """Whether `frame` is applying `%`. No other `%` converts a traced operand to a number."""
    return _is_at(frame.f_code, frame.f_lasti, _is_modulo)


class Writes(NamedTuple):
    """What a function, with those defined in it, may assign to besides its own variables."""

    entries: bool
    attributes: bool
    variables: bool
    """Globals, or variables of an enclosing function."""
    imports: frozenset[str] | None
    """The modules that it imports, or `None` if nothing is known."""


@functools.lru_cache(_CACHED_CODES)
def writes_of(code: CodeType) -> Writes:
    if not all(map(_works, (_is_import, _sets_entry, _sets_attribute, _sets_global, _sets_cell))):
        return Writes(True, True, True, None)
    steps = [step for each in _with_inner(code) for step in _instructions(each).values()]
    sets_outer = any(_sets_cell(step) and step.argval in code.co_freevars for step in steps)
    takes_output = any(
        "out" in (constant if type(constant) is tuple else (constant,))
        for each in _with_inner(code)
        for constant in each.co_consts
    )
    return Writes(
        entries=takes_output or any(map(_sets_entry, steps)),
        attributes=any(map(_sets_attribute, steps)),
        variables=sets_outer or any(map(_sets_global, steps)),
        imports=frozenset(step.argval for step in steps if _is_import(step)),
    )
