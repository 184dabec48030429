"""Fitting one curve."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np

from .._common.typing import Function, Unpack
from .._errors import TraceError
from .._minimizer.keywords import FitKeywords
from .._minimizer.observer import observing
from .._minimizer.options import native_options
from .._modelling.losses import LossFunction
from .chunks import Job, rows_of
from .prediction import Predictor
from .reading import Arguments, describe
from .results import Conventions, Fit, FitMinimum
from .settings import solver_options
from .source import Source, as_observed
from .status import FitStatus

ADVICE = ' If the start was a guess, try starts="auto".'


def fit(
    model: Function,
    x: Any,
    y: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    bounds: Any = None,
    loss: LossFunction | None = None,
    *,
    fixed: Any = None,
    nan_policy: Literal["raise", "omit"] | None = None,
    statistic: Literal["gaussian", "poisson"] = "gaussian",
    covariance: Any = None,
    sigma_x: Any = None,
    jacobian: Function | None = None,
    starts: int | Literal["auto"] = 1,
    seed: int = 0,
    **options: Unpack[FitKeywords],
) -> Fit:
    """Fits `model(x, a, b, ...)` to `y`.

    A model whose value at a sample depends on that sample alone is traced, and runs natively with
    exact derivatives. Any other is called back and differentiated numerically. `Fit.method` tells
    which, and `Fit.fallback_reason` why.

    Args:
        model: Takes all of `x`, and then each parameter as a number.
        x: The samples of one predictor, or of several as `(k, n)` or `(n, k)`. A dict or a
            DataFrame goes to the model as it is.
        y: The observations. Each complex one counts as two.
        p0: The start, as a sequence, or by name as a dict, a pandas Series or an
            `lmfit.Parameters`, whose bounds and fixed parameters apply too. The default is ones.
            A model that takes `*p` or `**p` gets its names from a dict.
        sigma: The standard deviation of each observation. For complex ones it is that of each
            part, or it is complex and holds both.
        absolute_sigma: Whether `sigma` is true to scale. If not, the covariance is scaled by the
            reduced chi-square, as in SciPy.
        bounds: `(lower, upper)`, each a number or one for each parameter, or a dict of pairs by
            name.
        loss: A robust loss on each sample's residual, in units of its sigma. The covariance is
            then that of an M-estimator.
        fixed: The names or positions of parameters that keep their start, or a dict of their
            values.
        nan_policy: `"raise"`, or `"omit"` to leave out samples with NaN. The default is to raise,
            unless an input has a mask.
        statistic: `"poisson"` fits counts by maximum likelihood, with an unscaled covariance.
        covariance: In place of `sigma`, the covariance matrix of the observations. For complex
            ones it is that of each part, or of all real and then all imaginary parts.
        sigma_x: The standard deviation of each value of `x`, or one for each predictor. The fit is
            then an orthogonal distance regression.
        jacobian: `jacobian(x, a, b, ...)` with a row for each sample. It replaces numeric
            derivatives if the model cannot be traced.
        starts: `"auto"` searches for the lowest minimum from many starts, of which `p0` is one if
            it is given. A number makes that many starts. `Fit.minima` lists what they led to.
        seed: That of the search.
        **options: Those of `SolverOptions` for the trust region, tolerances, limits and reporting.
            The defaults are tighter than for a problem: `function_tolerance` 1e-12,
            `gradient_tolerance` 1e-12, `parameter_tolerance` 1e-10, `max_num_iterations` 5000.
    """
    given = solver_options(options, "fit") if options else {}
    names, job, inputs, x_unit = describe(
        Arguments(
            model=model,
            x=x,
            y=y,
            p0=p0,
            sigma=sigma,
            absolute_sigma=absolute_sigma,
            bounds=bounds,
            loss=loss,
            fixed=fixed,
            nan_policy=nan_policy,
            statistic=statistic,
            covariance=covariance,
            sigma_x=sigma_x,
            starts=starts,
            seed=seed,
            options=native_options(given),
            is_single=True,
        )
    )
    job = job._replace(jacobian=jacobian)

    def run(job: Job) -> dict[str, Any]:
        with observing(given, 5000) as observer:
            return job.fit_one(rows_of(inputs, (), 0, 1), observer)

    try:
        found = run(job)
    except TraceError as error:
        job = job.called_back(error)
        found = run(job)
    found["covariance"] = found["covariance"].reshape(len(names), -1)
    found["residuals"] = as_observed(found["residuals"], job.model)
    found["status"] = FitStatus(found["status"])
    if found["status"] is not FitStatus.CONVERGED and job.search is None:
        found["message"] += ADVICE
    count = found["minima"][0][2] if found["minima"] else 1
    minima = [(found["parameters"], found["cost"], count), *found["minima"][1:]]
    found["minima"] = tuple(
        FitMinimum(parameters=parameters, cost=cost, count=count)
        for parameters, cost, count in minima
        if np.isfinite(cost)
    )
    return Fit(
        names=names,
        method="traced" if job.fallback_reason is None else "callback",
        fallback_reason=job.fallback_reason,
        _conventions=Conventions.of(job.settings),
        _predictor=Predictor(job, x_unit),
        _source=Source(job, inputs),
        **found,
    )
