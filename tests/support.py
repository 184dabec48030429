"""Small tools that the tests share."""

import ctypes
import gc
import os
import subprocess
import sys
import textwrap

import numpy as np
import pytest
from numpy.testing import assert_allclose

import piazzi as pz

TIGHT = {
    "function_tolerance": 1e-15,
    "parameter_tolerance": 1e-13,
    "gradient_tolerance": 1e-14,
    "max_num_iterations": 1000,
}
LINEAR_SOLVERS = [kind.name for kind in pz.LinearSolverType]
NUMERIC_METHODS = ["forward", "central", "ridders"]
STRATEGIES = {
    "lm": {},
    "dogleg": {"trust_region_strategy_type": "dogleg"},
    "subspace": {"trust_region_strategy_type": "dogleg", "dogleg_type": "subspace_dogleg"},
}
COST_KINDS = {"autodiff": pz.autodiff} | {
    method: lambda f, method=method: pz.numeric_diff(f, method) for method in NUMERIC_METHODS
}

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs fork, signals and /proc")


def differences(function, x, step=1e-4):
    """The Jacobian by the five-point stencil."""
    x = np.asarray(x, dtype=float)

    def slope(move):
        a, b, c, d = (np.ravel(function(x + k * move)) for k in (-2, -1, 1, 2))
        return (a - 8 * b + 8 * c - d) / (12 * step)

    return np.transpose([slope(move) for move in step * np.eye(len(x))])


def single(cost, *blocks, loss=None, data=()):
    """A problem of one residual block, and its parameter arrays."""
    arrays = [np.array(block, dtype=float, ndmin=1) for block in blocks]
    problem = pz.Problem()
    cost = cost if isinstance(cost, pz.Cost) else pz.autodiff(cost)
    problem.add_residual_block(cost, loss, arrays, data)
    return problem, *arrays


def linearize(cost, *blocks, data=()):
    """The residuals and the dense Jacobian of one residual block."""
    found = single(cost, *blocks, data=data)[0].evaluate()
    return found.residuals, found.jacobian.toarray()


def holds_on_rows(function, table, tolerance=1e-5):
    """Traces at the first row alone, and compares with direct calls and differences at all rows."""
    blocks, problem = np.tile(table[0], (len(table), 1)), pz.Problem()
    problem.add_residual_blocks(pz.autodiff(function), None, [blocks])
    blocks[:] = table
    found = problem.evaluate()
    residuals = found.residuals.reshape(len(table), -1)
    jacobian = found.jacobian.toarray().reshape(len(table), -1, *table.shape)
    for k, x in enumerate(table):
        assert_allclose(residuals[k], np.ravel(function(x.copy())), rtol=1e-11, atol=1e-12)
        assert_allclose(
            jacobian[k, :, k], differences(function, x, 1e-5), rtol=tolerance, atol=1e-7
        )


def run_python(code, *, megabytes=None, timeout=120, **environment):
    """Runs a script in a new process, under a memory cap if given, and returns what it prints."""
    head = "import numpy as np\nimport piazzi as pz\n"
    if megabytes:
        head += (
            "import resource\n"
            "used = int(open('/proc/self/statm').read().split()[0]) * resource.getpagesize()\n"
            f"resource.setrlimit(resource.RLIMIT_AS, (used + ({megabytes} << 20),) * 2)\n"
        )
    done = subprocess.run(
        [sys.executable, "-c", head + textwrap.dedent(code)],
        capture_output=True,
        text=True,
        timeout=timeout,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)} | environment,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def command(*arguments, stdin=None):
    """Runs the `piazzi` command in a new process."""
    words = [sys.executable, "-m", "piazzi", *map(str, arguments)]
    return subprocess.run(words, input=stdin, capture_output=True, timeout=240)


def bytes_in_use():
    """What glibc's and Python's allocators have handed out. Resident memory would also change with
    the kernel's paging."""

    class Usage(ctypes.Structure):
        _fields_ = (("counts", ctypes.c_size_t * 10),)

    mallinfo2 = ctypes.CDLL(None).mallinfo2
    mallinfo2.restype = Usage
    gc.collect()
    counts = mallinfo2().counts
    mapped, on_heap = counts[4], counts[7]
    return mapped + on_heap + 32 * sys.getallocatedblocks()
