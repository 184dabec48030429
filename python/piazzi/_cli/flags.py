"""The flags of the command, and the options and losses that they stand for."""

from __future__ import annotations

import argparse
import contextlib
import json
import sys
from typing import Any, NoReturn

from .. import _core
from .._common.conversion import check_names, unknown
from .._minimizer.options import NAMES, SolverOptions
from .._modelling.losses import (
    ArctanLoss,
    CauchyLoss,
    DcsLoss,
    GemanMcClureLoss,
    HuberLoss,
    LossFunction,
    SoftLOneLoss,
    TruncatedLoss,
    TukeyLoss,
)

_REFINABLE = "poses", "sensor-poses", "points", "focal-length", "principal-point", "distortion"

_LOSSES = {
    "huber": HuberLoss,
    "soft_l1": SoftLOneLoss,
    "cauchy": CauchyLoss,
    "arctan": ArctanLoss,
    "tukey": TukeyLoss,
    "geman_mcclure": GemanMcClureLoss,
    "dcs": DcsLoss,
    "truncated": TruncatedLoss,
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


def make_parser() -> argparse.ArgumentParser:
    # Abbreviations would stop working as soon as another option shared their beginning.
    parser = _Parser(
        prog="piazzi", description="Solves bundle adjustments and pose graphs.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"piazzi {_core.VERSION}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, description in (
        ("solve", "solve a BAL, g2o or TORO file, or a COLMAP model"),
        ("demo", "solve a generated bundle adjustment"),
    ):
        command = commands.add_parser(
            name, help=description, description=description, allow_abbrev=False
        )
        if name == "demo":
            command.set_defaults(file="", no_initialize=False, hold=[], free=[])
        else:
            command.add_argument(
                "file", help="plain, gzip or bzip2; - for standard input; or a directory"
            )
            command.add_argument(
                "--no-initialize",
                action="store_true",
                help="start a pose graph from the file's poses",
            )
            for flag, verb in ("--hold", "keep"), ("--free", "refine"):
                command.add_argument(
                    flag,
                    action="append",
                    default=[],
                    choices=_REFINABLE,
                    metavar="PART",
                    help=f"{verb} a part of a COLMAP model: {', '.join(_REFINABLE)}",
                )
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
            "--robust",
            action="store_true",
            help="find the outliers, list them and solve without them",
        )
        command.add_argument(
            "--outlier-threshold",
            type=float,
            metavar="NORM",
            help="with --robust, the largest residual of an inlier",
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


def read_options(arguments: argparse.Namespace) -> SolverOptions:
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


def read_loss(text: str | None) -> LossFunction | None:
    name, _, scale = (text or "none").lower().replace("-", "_").partition(":")
    if name != "none" and name not in _LOSSES:
        raise ValueError(f"--loss: {unknown('loss', name, _LOSSES)}")
    try:
        return None if name == "none" else _LOSSES[name](float(scale or 1))
    except ValueError:
        raise ValueError(f"--loss: the scale must be a positive number, not {scale!r}") from None
