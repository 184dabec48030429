"""The paths by which pickles name classes and functions."""

from __future__ import annotations

import builtins
import sys
from types import FunctionType
from typing import ForwardRef

MOVED_MODULES = {
    "_batch": "_batches.problems",
    "_costs": "_modelling.costs",
    "_costs.base": "_modelling.costs.base",
    "_costs.callbacks": "_modelling.costs.callbacks",
    "_costs.checker": "_modelling.costs.checker",
    "_costs.plain": "_modelling.costs.plain",
    "_costs.traced": "_modelling.costs.traced",
    "_enums": "_minimizer.enums",
    "_handles": "_modelling.handles",
    "_interpolation": "_geometry.interpolation",
    "_lie": "_geometry.lie",
    "_losses": "_modelling.losses",
    "_manifolds": "_modelling.manifolds",
    "_observer": "_minimizer.observer",
    "_options": "_minimizer.options",
    "_ordering": "_modelling.ordering",
    "_parts": "_batches.parts",
    "_problem": "_modelling.problem",
    "_solve": "_minimizer.solve",
    "_summary": "_minimizer.summary",
}
"""Each module that a release's pickles may name, and where it is now. A parent precedes its
children, and `import piazzi` loads every module on the right."""


def alias_moved_modules() -> None:
    """Makes each former path another name of the module that is already loaded."""
    for former, present in MOVED_MODULES.items():
        module = sys.modules[f"piazzi.{former}"] = sys.modules[f"piazzi.{present}"]
        parent, _, name = f"piazzi.{former}".rpartition(".")
        setattr(sys.modules[parent], name, module)


def use_public_paths(package: str) -> None:
    """Makes what a public package exports name that package as its module.

    Pickles then hold `piazzi.HuberLoss`, which stays right wherever the class is defined.
    """
    namespace = vars(sys.modules[package])
    for name in namespace["__all__"]:
        value = namespace[name]
        if isinstance(value, type):
            _bind_annotations(value)
        if isinstance(value, (type, FunctionType)):
            value.__module__ = package


def _bind_annotations(kind: type) -> None:
    """Ties annotations to the defining module, since `get_type_hints` looks in `__module__`."""
    annotations = vars(kind).get("__annotations__", {})
    for name, text in annotations.items():
        if isinstance(text, str) and text not in vars(builtins):
            annotations[name] = ForwardRef(text, module=kind.__module__, is_class=True)
