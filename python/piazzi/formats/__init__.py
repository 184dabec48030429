"""The file formats of bundle adjustment (BAL and COLMAP) and of pose graphs (g2o and TORO).

Readers take a path or an open file, gzip and bzip2, UTF-8 and UTF-16, any line ends, and `#`
comments. A COLMAP model is a directory. Writers give numbers that read back exactly, compress by
the path's extension, and replace a file only once the new one is complete.
"""

from ._bal import BundleAdjustment
from ._colmap import Camera, Image, Reconstruction, read_colmap
from ._graph import Edges, PoseGraph, Priors
from ._reading import read, read_bal, read_g2o

__all__ = [
    "BundleAdjustment",
    "Camera",
    "Edges",
    "Image",
    "PoseGraph",
    "Priors",
    "Reconstruction",
    "read",
    "read_bal",
    "read_colmap",
    "read_g2o",
]
