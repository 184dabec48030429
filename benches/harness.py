"""Runs measurements in fresh processes, turn by turn, and keeps the best of each."""

import hashlib
import json
import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
CACHE = Path(tempfile.gettempdir()) / "piazzi-benches"
Command = list[str]
Result = dict[str, float]


def python(name: str, *arguments: Any) -> Command:
    """A function of cases.py."""
    return [sys.executable, str(HERE / "cases.py"), name, *map(json.dumps, arguments)]


def _cached(name: str, source: str) -> Path:
    CACHE.mkdir(exist_ok=True)
    return CACHE / f"{name}-{hashlib.sha256((HERE / source).read_bytes()).hexdigest()[:12]}"


def ceres(*arguments: Any) -> Command:
    """The C++ peer, which is built on first use."""
    binary = _cached("ceres_peer", "ceres_peer.cc")
    if not binary.exists():
        flags = (
            "-std=c++17 -O3 -march=native -DNDEBUG -I/usr/include/eigen3 -lceres -lglog -pthread"
        )
        subprocess.run(
            ["clang++", HERE / "ceres_peer.cc", "-o", binary, *flags.split()], check=True
        )
    return [str(binary), *map(str, arguments)]


def generated(name: str, *arguments: Any) -> str:
    """The path of an input that a function of cases.py writes on first use."""
    path = _cached("-".join(map(str, [name, *arguments])), "inputs.py")
    if not path.exists():
        run(python(name, f"{path}.partial", *arguments))
        os.rename(f"{path}.partial", path)
    return str(path)


def run(command: Command) -> Result:
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) as child:
        assert child.stdout
        output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"failed: {' '.join(command)}")
    return {"megabytes": usage.ru_maxrss / 1024, **json.loads(output.splitlines()[-1])}


@dataclass
class Row:
    """A comparison. It holds if `theirs / ours`, times `factor`, reaches `target`."""

    name: str
    ours: Command
    theirs: Command
    target: float
    field: str = "seconds"
    their_field: str | None = None
    factor: float = 1.0

    def measure(self, rounds: int) -> tuple[float, Result, Result]:
        """The ratio, and the best run of each side."""
        runs = [(run(self.ours), run(self.theirs)) for _ in range(rounds)]
        ours = min((pair[0] for pair in runs), key=lambda result: result[self.field])
        field = self.their_field or self.field
        theirs = min((pair[1] for pair in runs), key=lambda result: result[field])
        return self.factor * theirs[field] / ours[self.field], ours, theirs
