"""pyceres's logging functions, which here write to the logger `piazzi`.

Of glog's settings only `minloglevel` has a meaning. Python's `logging` decides where messages go.
"""

from __future__ import annotations

import enum
import logging as _logging


class Level(enum.IntEnum):
    INFO = 0
    WARNING = 1
    ERROR = 2
    FATAL = 3


INFO, WARNING, ERROR, FATAL = Level
minloglevel = 0


def _log(level: Level, message: str) -> None:
    if level >= minloglevel:
        _logging.getLogger("piazzi").log(_logging.INFO + 10 * level, message)


def info(message: str) -> None:
    _log(INFO, message)


def warning(message: str) -> None:
    _log(WARNING, message)


def error(message: str) -> None:
    _log(ERROR, message)


def fatal(message: str) -> None:
    """Raises, where glog would abort the process."""
    raise RuntimeError(message)
