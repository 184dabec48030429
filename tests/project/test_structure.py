"""The shape of the source: no import cycles, and Python declares what the crate declares."""

import ast
import dataclasses
import graphlib
import json
import re
from collections import Counter
from pathlib import Path
from typing import get_type_hints

import pytest

import piazzi as pz
from piazzi import _core
from piazzi._minimizer import enums, keywords, options

ROOT = Path(__file__).parents[2]


def expand(path):
    """The plain paths in a `use` declaration."""
    while (group := re.search(r"([\w:]*)\{([^{}]*)\}", path)) is not None:
        members = ",".join(group[1] + member for member in group[2].split(",") if member)
        path = path[: group.start()] + members + path[group.end() :]
    return path.split(",")


def rust_imports(source):
    texts = {}
    for file in source.rglob("*.rs"):
        module = tuple(
            name
            for name in file.relative_to(source).with_suffix("").parts
            if name not in ("mod", "lib")
        )
        if module[-1:] != ("tests",):
            text = re.split(r"#\[cfg\(test\)\]\s*mod \w+ \{", file.read_text("utf-8"))[0]
            texts[module] = re.sub(r"//.*", "", text)

    def paths(module, pattern):
        for found in re.findall(pattern, texts[module]):
            yield from (path.split("::") for path in expand(re.sub(r" as \w+|\s", "", found)))

    def resolve(module, names):
        """The module that defines an item, behind any re-exports."""
        for name in names:
            if name in ("crate", "super"):
                module = () if name == "crate" else module[:-1]
            elif (*module, name) in texts:
                module = (*module, name)
            else:
                exports = paths(module, r"pub(?:\(\w+\))? use ([^;]+);")
                own = [path for path in exports if path[-1] == name and (*module, path[0]) in texts]
                return resolve(module, own[0]) if own else module
        return module

    used = r"\b((?:crate|super)::[\w:]*(?:\{[^;]*\}(?=;))?)"
    return {
        module: {resolve(module, path) for path in paths(module, used)} - {module}
        for module in texts
    }


def python_imports(package):
    graph = {}
    for file in package.rglob("*.py"):
        parts = file.relative_to(package).with_suffix("").parts
        targets = graph.setdefault(tuple(name for name in parts if name != "__init__"), set())
        for node in ast.parse(file.read_text("utf-8")).body:
            if isinstance(node, ast.ImportFrom) and node.level:
                names = [node.module] if node.module else [alias.name for alias in node.names]
                targets.update((*parts[: -node.level], *name.split(".")) for name in names)
    return graph


@pytest.mark.parametrize(
    ("read", "path"),
    [
        (rust_imports, "rust/piazzi/src"),
        (rust_imports, "rust/piazzi-expr/src"),
        (rust_imports, "rust/piazzi-linear/src"),
        (rust_imports, "rust/piazzi-python/src"),
        (python_imports, "python/piazzi"),
    ],
)
def test_imports_have_no_cycle(read, path):
    graph = read(ROOT / path)
    assert sum(map(len, graph.values())) > len(graph)
    graphlib.TopologicalSorter(graph).prepare()


def rust_text():
    """The crates as they are compiled for x86-64, without the bindings."""
    files = (file for file in ROOT.glob("rust/*/src/**/*.rs") if "piazzi-python" not in file.parts)
    return "\n".join(file.read_text("utf-8") for file in files if file.name != "absent.rs")


def rust_fields(name):
    body = re.search(rf"^pub struct {name} \{{(.*?)^\}}", rust_text(), re.S | re.M)[1]
    return set(re.findall(r"^    pub (\w+):", body, re.M))


def test_the_options_and_their_defaults_are_those_of_the_crate():
    defaults = _core.default_options()
    python_only = {"callbacks", "progress", "minimizer_progress_to_stdout"}
    assert {*defaults, *options.BLOCK_OPTIONS, *python_only} == set(options.NAMES)
    for name, default in defaults.items():
        if default is not None and name != "num_threads":
            assert getattr(pz.SolverOptions, name) == default, name


def test_the_crate_documents_the_defaults_that_it_has():
    stated = re.findall(r"Default\s+(?:///\s+)?(\S+)\.\n    (\w+): .* = (.*),", rust_text())
    assert len(stated) > 30
    for text, name, value in stated:
        assert json.loads(text) == json.loads(value), name


def test_the_keywords_that_editors_see_are_the_options():
    assert get_type_hints(keywords.SolveKeywords) == get_type_hints(pz.SolverOptions)


@pytest.mark.parametrize(
    ("mode", "shown"),
    [
        ("fit", keywords.FitKeywords),
        ("fit_batch", keywords.FitBatchKeywords),
        ("minimize", keywords.MinimizeKeywords),
        ("solve_batch", keywords.BatchKeywords),
    ],
)
def test_editors_see_the_options_that_a_mode_accepts(mode, shown):
    assert shown.__optional_keys__ == options.accepted(mode)


def test_the_enumerations_are_those_of_the_crate():
    declared = re.findall(r"^choice! \{.*?^    (\w+) \{(.*?)^    \}", rust_text(), re.S | re.M)
    members = {name: set(re.findall(r'= "(\w+)",', body)) for name, body in declared}
    kinds = [kind for kind in enums.Choice.__subclasses__() if kind in vars(enums).values()]
    assert len(kinds) > 15
    for kind in kinds:
        assert set(kind.__members__) == members[kind.__name__], kind


@pytest.mark.parametrize("record", [pz.Summary, pz.IterationSummary])
def test_the_fields_of_a_summary_are_those_of_the_crate(record):
    names = {field.name for field in dataclasses.fields(record) if field.name[0] != "_"}
    assert names == rust_fields(record.__name__)


def test_no_two_types_of_the_crate_have_one_name():
    names = Counter(re.findall(r"^(?:pub\S* )?(?:struct|enum|trait) (\w+)", rust_text(), re.M))
    assert [name for name, count in names.items() if count > 1] == []
