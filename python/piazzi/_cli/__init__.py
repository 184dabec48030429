"""The `piazzi` command."""

from __future__ import annotations

import argparse
import contextlib
import copy
import json
import math
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from .. import formats
from .._errors import FormatError, PiazziError, PiazziWarning
from .flags import make_parser, read_loss, read_options
from .scene import generate_scene
from .solving import Dataset, solve_dataset


@contextlib.contextmanager
def _reporting_warnings(name: str) -> Iterator[None]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PiazziWarning)
        yield
    for warning in caught:
        print(f"piazzi: warning: {name}: {warning.message}", file=sys.stderr)


def _read(arguments: argparse.Namespace, name: str) -> Dataset:
    if arguments.command == "demo":
        return generate_scene()
    source = sys.stdin.buffer if arguments.file == "-" else arguments.file
    try:
        return formats.read(source, skip_unknown_tags=arguments.skip_unknown_tags)
    except FormatError as error:
        remedy = str(error).replace("have unknown tags skipped", "pass --skip-unknown-tags")
        raise FormatError(f"{name}: {remedy}") from None


def _check_target(path: str | None, is_directory: bool) -> None:
    """Refuses, before the solve, what could not be written after it."""
    if not path:
        return
    parent = os.path.dirname(os.path.abspath(path))
    if is_directory:
        if path == "-" or os.path.isfile(path) or not os.path.isdir(parent):
            raise ValueError(
                f"cannot write {path}: a COLMAP model needs a directory, whose parent exists"
            )
    elif os.path.isdir(path) or not os.path.isdir(os.path.dirname(path) or "."):
        raise ValueError(f"cannot write {path}: it is a directory, or its directory does not exist")


def _finite(value: Any) -> Any:
    """JSON has no NaN and no infinity, so those become null."""
    if isinstance(value, dict):
        return {name: _finite(entry) for name, entry in value.items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _run(arguments: argparse.Namespace) -> None:
    options = read_options(arguments)
    loss = read_loss(arguments.loss)
    if arguments.json and arguments.output == "-":
        raise ValueError("--json and --output - would both use standard output")
    _check_target(arguments.output, os.path.isdir(arguments.file))
    _check_target(arguments.plot, False)
    if arguments.plot:
        from .. import plot
    name = "standard input" if arguments.file == "-" else arguments.file or "demo"
    with _reporting_warnings(name):
        dataset = _read(arguments, name)
    before = copy.deepcopy(dataset) if arguments.plot else dataset

    reports = sys.stderr if arguments.json or arguments.output == "-" else sys.stdout
    with contextlib.redirect_stdout(reports), _reporting_warnings(name):
        summary, notes, fields = solve_dataset(dataset, loss, options, arguments)
        if arguments.verbose:
            print("", *notes, summary.full_report(), sep="\n", end="")
        elif summary.is_solution_usable and not (arguments.quiet or arguments.json):
            print(repr(dataset)[1:-1], *notes, summary.brief_report(), sep="\n")
            print(f"{summary.message} Time: {summary.total_time_in_seconds:.3f} s")
    if arguments.json:
        print(json.dumps(_finite(summary.as_dict() | fields)))
    if not summary.is_solution_usable:
        raise PiazziError(" ".join(summary.message.split()))
    if arguments.output:
        target: Any = sys.stdout.buffer if arguments.output == "-" else arguments.output
        dataset.write(target)
    if arguments.plot:
        plot.before_and_after(before, dataset).savefig(arguments.plot, dpi=120)


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0 for a usable solution, 1 for a failure and 130 after Ctrl-C."""
    try:
        _run(make_parser().parse_args(argv))
        sys.stdout.flush()
    except KeyboardInterrupt:
        print("piazzi: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        # Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (PiazziError, ValueError, TypeError, OSError, MemoryError, ImportError) as error:
        cause = (
            f"{error.filename}: {error.strerror}"
            if isinstance(error, OSError) and error.filename
            else error
        )
        print(f"piazzi: error: {str(cause) or 'not enough memory'}", file=sys.stderr)
        return 1
    return 0
