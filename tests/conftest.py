import os
from pathlib import Path

import numpy as np
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def data():
    """The directory of public data sets. CI must have it."""
    path = os.environ.get("PIAZZI_DATA")
    if not path:
        reason = "set PIAZZI_DATA to a directory with bal/, g2o/, nist/ and tracks/"
        pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
    assert Path(path, "bal").is_dir(), f"PIAZZI_DATA={path} has no bal/"
    return Path(path).resolve()


@pytest.fixture
def random():
    return np.random.default_rng(0)
