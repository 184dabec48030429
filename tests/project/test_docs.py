"""The manual runs, and names only what exists. Its Rust runs as a doctest."""

import dataclasses
import functools
import re
import subprocess
import sys
from pathlib import Path

import pytest

import piazzi as pz

ROOT = Path(__file__).parents[2]
PAGES = {
    path.name: path.read_text("utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
}


def run(*arguments, cwd):
    done = subprocess.run([sys.executable, "-X", "utf8", *arguments], cwd=cwd, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


@pytest.mark.slow
@pytest.mark.parametrize("page", [name for name, text in PAGES.items() if "```python" in text])
def test_the_snippets_of_a_page_run_in_order(page, tmp_path):
    snippets = re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL)
    (tmp_path / "page.py").write_text("\n".join(snippets), "utf-8")
    run("-W", "error::RuntimeWarning", "page.py", cwd=tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("docs/examples/*.py")), ids=lambda path: path.stem
)
def test_an_example_runs_and_draws(path, tmp_path):
    run(path, "picture.png", cwd=tmp_path)
    assert (tmp_path / "picture.png").stat().st_size > 5000


def test_every_name_in_the_manual_exists():
    names = set(re.findall(r"\bpz\.([\w.]*\w)", "".join(PAGES.values())))
    assert len(names) > 20
    for name in names:
        assert functools.reduce(getattr, name.split("."), pz) is not None


def test_the_map_from_ceres_lists_every_option_and_field():
    kinds = pz.SolverOptions, pz.Summary, pz.IterationSummary
    names = {field.name for kind in kinds for field in dataclasses.fields(kind)}
    missing = names - set(re.findall(r"`(\w+)`", PAGES["from-ceres.md"]))
    assert missing == {
        "progress",
        "plan_was_reused",
        "stop_reason",
        "flat_blocks",
        "num_parts",
        "_reports",
    }
