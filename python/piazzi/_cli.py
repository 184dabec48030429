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
from collections.abc import Sequence
from typing import Any, NoReturn

from . import _core, formats
from ._conversion import check_names, unknown
from ._errors import FormatError, PiazziError, PiazziWarning
from ._losses import ArctanLoss, CauchyLoss, HuberLoss, LossFunction, SoftLOneLoss, TukeyLoss
from ._options import NAMES, SolverOptions
from ._scene import generate_scene
from ._solve import solve

_LOSSES = {
    "huber": HuberLoss,
    "soft_l1": SoftLOneLoss,
    "cauchy": CauchyLoss,
    "arctan": ArctanLoss,
    "tukey": TukeyLoss,
}

_MAIN_OPTIONS = {
    "max_num_iterations": "the most iterations (default 100)",
    "max_solver_time_in_seconds": "the most time",
    "num_threads": "the most threads (default: all cores)",
    "linear_solver_type": "auto, dense_schur, sparse_schur, iterative_schur, ...",
    "preconditioner_type": "jacobi, schur_jacobi, cluster_jacobi, ...",
    "trust_region_strategy_type": "levenberg_marquardt or dogleg",
    "initial_trust_region_radius": "the first radius (default 1e4)",
    "function_tolerance": "stop at this relative change in cost (default 1e-6)",
    "gradient_tolerance": "stop at this gradient (default 1e-10)",
    "parameter_tolerance": "stop at this relative step (default 1e-8)",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"piazzi: error: {message} (see {self.prog} --help)\n")


def _parser() -> argparse.ArgumentParser:
    # Abbreviations would stop working as soon as another option shared their beginning.
    parser = _Parser(
        prog="piazzi", description="Solves bundle adjustments and pose graphs.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"piazzi {_core.VERSION}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, description in (
        ("solve", "solve a BAL, g2o or TORO file"),
        ("demo", "solve a generated bundle adjustment"),
    ):
        command = commands.add_parser(
            name, help=description, description=description, allow_abbrev=False
        )
        if name == "solve":
            command.add_argument("file", help="plain, gzip or bzip2; - for standard input")
            command.add_argument(
                "--skip-unknown-tags", action="store_true", help="warn about such lines, and go on"
            )
        command.add_argument(
            "-o", "--output", metavar="FILE", help="write the solution; - for standard output"
        )
        command.add_argument(
            "--json", action="store_true", help="print the summary's fields as JSON"
        )
        command.add_argument("--plot", metavar="FILE", help="draw before and after into an image")
        command.add_argument(
            "--loss", metavar="NAME[:SCALE]", help=f"none, {', '.join(_LOSSES)} (default scale 1)"
        )
        command.add_argument(
            "-v", "--verbose", action="store_true", help="print each iteration and the full report"
        )
        command.add_argument(
            "-q", "--quiet", action="store_true", help="show no progress bar and no report"
        )
        for option, meaning in _MAIN_OPTIONS.items():
            command.add_argument(f"--{option.replace('_', '-')}", metavar="VALUE", help=meaning)
        command.add_argument(
            "--option",
            action="append",
            default=[],
            metavar="NAME=VALUE",
            help="any other solver option",
        )
    return parser


def _value(text: str) -> Any:
    """A number, `true`, `false` or a list as JSON reads it, and otherwise the text."""
    for convert in (json.loads, float):
        with contextlib.suppress(ValueError):
            return convert(text.lower())
    return text


def _options(arguments: argparse.Namespace) -> SolverOptions:
    texts = {
        name: getattr(arguments, name)
        for name in _MAIN_OPTIONS
        if getattr(arguments, name) is not None
    }
    for entry in arguments.option:
        name, equals, text = entry.partition("=")
        if not equals:
            raise ValueError(f"--option takes NAME=VALUE, not {entry!r}")
        texts[name.replace("-", "_")] = text
    check_names(texts, NAMES)
    shows_bar = sys.stderr.isatty() and not (arguments.quiet or arguments.verbose)
    defaults = {
        "max_num_iterations": 100,
        "progress": shows_bar,
        "minimizer_progress_to_stdout": arguments.verbose,
    }
    options = SolverOptions(**defaults | {name: _value(text) for name, text in texts.items()})
    options.validate()
    return options


def _loss(text: str | None) -> LossFunction | None:
    name, _, scale = (text or "none").lower().replace("-", "_").partition(":")
    if name != "none" and name not in _LOSSES:
        raise ValueError(f"--loss: {unknown('loss', name, _LOSSES)}")
    try:
        return None if name == "none" else _LOSSES[name](float(scale or 1))
    except ValueError:
        raise ValueError(f"--loss: the scale must be a positive number, not {scale!r}") from None


def _read(arguments: argparse.Namespace) -> formats.BundleAdjustment | formats.PoseGraph:
    if arguments.command == "demo":
        return generate_scene()
    source, name = (
        (sys.stdin.buffer, "standard input") if arguments.file == "-" else (arguments.file,) * 2
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PiazziWarning)
        try:
            dataset = formats.read(source, skip_unknown_tags=arguments.skip_unknown_tags)
        except FormatError as error:
            remedy = str(error).replace("have unknown tags skipped", "pass --skip-unknown-tags")
            raise FormatError(f"{name}: {remedy}") from None
    for warning in caught:
        print(f"piazzi: warning: {name}: {warning.message}", file=sys.stderr)
    return dataset


def _finite(value: Any) -> Any:
    """JSON has no NaN and no infinity, so those become null."""
    if isinstance(value, dict):
        return {name: _finite(entry) for name, entry in value.items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _run(arguments: argparse.Namespace) -> None:
    options, loss = _options(arguments), _loss(arguments.loss)
    if arguments.json and arguments.output == "-":
        raise ValueError("--json and --output - would both use standard output")
    for path in filter(None, (arguments.output, arguments.plot)):
        if os.path.isdir(path) or not os.path.isdir(os.path.dirname(path) or "."):
            raise ValueError(
                f"cannot write {path}: it is a directory, or its directory does not exist"
            )
    if arguments.plot:
        from . import plot
    dataset = _read(arguments)
    before = copy.deepcopy(dataset) if arguments.plot else dataset

    with contextlib.redirect_stdout(
        sys.stderr if arguments.json or arguments.output == "-" else sys.stdout
    ):
        summary = solve(dataset.to_problem(loss), options)
        if arguments.verbose:
            print(f"\n{summary.full_report()}", end="")
        elif summary.is_solution_usable and not (arguments.quiet or arguments.json):
            print(repr(dataset)[1:-1], summary.brief_report(), sep="\n")
            print(f"{summary.message} Time: {summary.total_time_in_seconds:.3f} s")
    if arguments.json:
        print(json.dumps(_finite(summary.as_dict())))
    if not summary.is_solution_usable:
        raise PiazziError(" ".join(summary.message.split()))
    if arguments.output:
        dataset.write(sys.stdout.buffer if arguments.output == "-" else arguments.output)
    if arguments.plot:
        plot.before_and_after(before, dataset).savefig(arguments.plot, dpi=120)


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0 for a usable solution, 1 for a failure and 130 after Ctrl-C."""
    try:
        _run(_parser().parse_args(argv))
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
