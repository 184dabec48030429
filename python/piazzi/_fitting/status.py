"""How a fit ended."""

import enum


class FitStatus(enum.IntEnum):
    """How a fit ended."""

    CONVERGED = 0
    """At a minimum that determines every parameter."""
    RANK_DEFICIENT = 1
    """At a minimum, but the data do not determine some parameters. Their errors are infinite."""
    NO_CONVERGENCE = 2
    """The fit ran out of iterations or time, or stalled. The parameters are the best so far."""
    INVALID_DATA = 3
    """The curve's samples, sigmas, start or bounds are unusable. Its results are NaN."""
    FAILURE = 4
    """The model could not be evaluated, or no step could be computed."""
