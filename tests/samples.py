"""Small files of each text format, and reading and writing them in memory."""

import io

import numpy as np

from piazzi import formats

PLANAR = """VERTEX_SE2 0 0 0 0
VERTEX_SE2 1 1.1 0 1.5
VERTEX_SE2 2 1 1.2 3
VERTEX_XY 7 2 2.5e-1
EDGE_SE2 0 1 1 0 1.57 10 1 2 20 3 30
EDGE_SE2 1 2 1 0 1.57 10 0 0 10 0 10
EDGE_SE2 0 2 1 1 3.1 10 0 0 10 0 10
EDGE_SE2_XY 0 7 2 0.2 5 1 6
FIX 1
"""
IDENTITY = " ".join(map(str, np.eye(6)[np.triu_indices(6)]))
SPATIAL = f"""VERTEX_SE3:QUAT 0 0 0 0 0 0 0 1
VERTEX_SE3:QUAT 1 1 0.1 0 0 0 0.6 0.8
EDGE_SE3:QUAT 0 1 1 0 0 0 0.6 0 0.8 {IDENTITY}
"""
TORO = """VERTEX2 0 0 0 0
VERTEX2 1 1.1 0 1.5
EDGE2 0 1 1 0 1.57 10 1 20 30 2 3
"""
CAMERA = "0.01\n0\n0\n{}\n0\n-5\n500\n0\n1e-9\n"
BAL = "2 2 4\n0 0 1 2\n1 0 90 3\n0 1 -50 40\n1 1 45 41\n"
BAL += CAMERA.format(0) + CAMERA.format(1) + "0\n0\n0.1\n-0.5\n0.4\n0\n"
SENSORS = f"""{SPATIAL}PARAMS_SE3OFFSET 3 0.1 0 0 0.6 0 0 0.8
VERTEX_TRACKXYZ 5 1 2 3
EDGE_SE3_TRACKXYZ 1 5 3 1 2 2 1 0 0 1 0 1
EDGE_SE3_PRIOR 0 3 0 0 0 0 0 0 1 {IDENTITY}
EDGE_SE3_PRIORXY 1 1 0 4 0 4
"""
ISAM = """ODOMETRY 0 1 1 0 0.1 0.01 0 0 0.04 0 0.001
LANDMARK 1 2 3 4 0.4 0 0.4
EDGE_PRIOR_SE2_XY 1 1 0 4 0 4
EQUIV 0 1
"""
SAMPLES = {
    "sensors": SENSORS,
    "isam": ISAM,
    "planar": PLANAR,
    "spatial": SPATIAL,
    "toro": TORO,
    "bal": BAL,
}


def read(content, **options):
    content = content.encode() if isinstance(content, str) else content
    return formats.read(io.BytesIO(content), **options)


def text_of(dataset):
    target = io.StringIO()
    dataset.write(target)
    return target.getvalue()
