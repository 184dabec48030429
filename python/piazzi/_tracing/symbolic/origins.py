"""Whose a piece of code is."""

from __future__ import annotations

import os
import sys

_FOUNDATIONS = frozenset({"numpy", "scipy", "piazzi", *sys.stdlib_module_names} - {"__main__"})
_STANDARD_LIBRARY = os.path.dirname(os.__file__) + os.sep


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
