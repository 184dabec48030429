"""Turns a Python function into a checked trace. docs/architecture.md describes the steps."""

from .attempts import Trace, trace
from .copying import private_copy
from .errors import name_of
from .runs import Signature, flatten
from .state import Snapshot

__all__ = ["Signature", "Snapshot", "Trace", "flatten", "name_of", "private_copy", "trace"]
