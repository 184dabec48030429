"""What happens in Python between iterations: callbacks, logging and progress bars."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

from .._common.typing import Array
from .enums import CallbackReturnType
from .summary import IterationSummary, make_iteration

Observer = Callable[[dict[str, Any], str, Array | None], str]


class IterationCallback:
    """The base of an iteration callback, as in Ceres. Any callable does as well."""

    def __call__(self, summary: IterationSummary) -> CallbackReturnType | None:
        """Called at the start and after each iteration."""
        raise NotImplementedError(f"{type(self).__name__} must override __call__")


@contextlib.contextmanager
def progress_bar(is_shown: bool, total: int, unit: str) -> Iterator[Any]:
    """A tqdm bar, or `None`."""
    if not is_shown:
        yield None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, unit=unit) as bar:
        yield bar


def _line_writer(options: dict[str, Any]) -> Callable[[str], None] | None:
    if options.get("logging_type") == "SILENT":
        return None
    if options.get("minimizer_progress_to_stdout"):
        return lambda line: print(line, flush=True)
    # Nobody can have enabled the logger without importing the module.
    logging = sys.modules.get("logging")
    if logging and logging.getLogger("piazzi").isEnabledFor(logging.DEBUG):
        debug: Callable[[str], None] = logging.getLogger("piazzi").debug
        return debug
    return None


def _answer(callback: Any, iteration: IterationSummary) -> CallbackReturnType:
    answer = callback(iteration)
    try:
        return CallbackReturnType("SOLVER_CONTINUE" if answer is None else answer)
    except ValueError:
        raise TypeError(
            f"the callback {callback!r} must return a pz.CallbackReturnType or None, not {answer!r}"
        ) from None


@contextlib.contextmanager
def observing(
    options: dict[str, Any], max_iterations: int = 50, state: Array | None = None
) -> Iterator[Observer | None]:
    """The function for the solver to call, or `None` if no Python needs to run."""
    callbacks = list(options.get("callbacks", ()))
    write = _line_writer(options)
    if not (callbacks or write or options.get("progress")):
        yield None
        return

    def observe(fields: dict[str, Any], line: str, x: Array | None) -> str:
        if write:
            write(line)
        if bar is not None:
            bar.set_postfix_str(f"cost {fields['cost']:.6g}", refresh=False)
            bar.update(fields["iteration"] - bar.n)
        if state is not None and x is not None:
            state[...] = x.reshape(state.shape)
        answers = (_answer(callback, make_iteration(fields)) for callback in callbacks)
        return next(
            (answer for answer in answers if answer != "SOLVER_CONTINUE"), "SOLVER_CONTINUE"
        )

    with progress_bar(
        options.get("progress", False), options.get("max_num_iterations", max_iterations), "it"
    ) as bar:
        yield observe
        if bar is not None:
            bar.total = bar.n
