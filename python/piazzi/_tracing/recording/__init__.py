"""Turns a Python function into a checked trace. docs/architecture.md describes the steps."""

from .attempts import Trace, trace
from .checked_copy import CheckedCopy
from .comparison import Witness
from .errors import name_of
from .runs import Signature, flatten

__all__ = ["CheckedCopy", "Signature", "Trace", "Witness", "flatten", "name_of", "trace"]
