"""Fitting many curves."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

from .._common.typing import Function, Unpack
from .._distributed.cluster import current_client
from .._errors import TraceError
from .._minimizer.keywords import FitBatchKeywords
from .._minimizer.options import native_options
from .._modelling.losses import LossFunction
from . import data
from .chunks import Arrays, Forms, Job, run_in_chunks
from .prediction import Predictor
from .reading import Arguments, describe
from .results import Conventions, Fits, array_forms
from .settings import solver_options
from .source import Source

if TYPE_CHECKING:
    from concurrent.futures import Executor


def fit_batch(
    model: Function,
    x: Any,
    ys: Any,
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
    starts: int | Literal["auto"] = 1,
    seed: int = 0,
    shared: Any = None,
    sample_ndim: int | None = None,
    executor: Executor | None = None,
    progress: bool = False,
    **options: Unpack[FitBatchKeywords],
) -> Fits:
    """Fits `model(x, a, b, ...)` to each curve along the last axis of `ys`, on all threads.

    Each curve gets the result that `fit` would give it, and its own status; a bad one affects no
    other. `x`, `p0`, `sigma` and each side of `bounds` are shared, or broadcast against the leading
    axes of `ys`. Several predictors are a tuple of such arrays, or one shared `(k, n)` array.
    If `ys` and `x` are xarrays, the curves run along the dimension of `x`.

    If `ys` is a Dask array or a chunked xarray, the results are Dask arrays, and nothing is
    fitted until they are computed. With `shared`, it is fitted at once, on the cluster of the
    current Dask client if there is one.

    Args:
        nan_policy: With `"raise"`, a curve with NaN gets the status `INVALID_DATA`. With `"omit"`
            its other samples are fitted.
        covariance: One matrix for all curves.
        shared: The names or positions of parameters that have one value for all curves, which makes
            the batch one global fit. Curves with unusable data are left out of it.
        sample_ndim: How many trailing axes of `ys` make up one curve: 2 for a stack of images. The
            default is 1, but it must be given if `x` is a grid and `ys` a stack of such grids.
        executor: Any `concurrent.futures` executor, such as a Dask client's `get_executor()`. Each
            task then uses one thread, unless `num_threads` says otherwise.
        progress: Whether to show a progress bar.

    The other arguments are those of `fit`, which alone takes `jacobian`.
    """
    given = native_options(solver_options(options, "fit_batch"))
    is_lazy = data.is_lazy(getattr(ys, "magnitude", ys.data if hasattr(ys, "dims") else ys))
    if is_lazy and (executor is not None or progress):
        raise ValueError(
            "a Dask array brings its own scheduler and progress; leave out executor and progress"
        )
    names, job, inputs, x_unit = describe(
        Arguments(
            model=model,
            x=x,
            y=ys,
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
            options={"num_threads": 1} | given if executor is not None or is_lazy else given,
            shared=shared,
            sample_ndim=sample_ndim,
        )
    )
    common = job.settings.shared
    if common and executor is not None:
        raise ValueError(
            "shared parameters join all curves in one fit; leave out executor, and for a cluster "
            "pass a Dask array"
        )
    forms = array_forms(len(names))
    if is_lazy and common:
        results, job = _fit_together(job, inputs, forms)
    elif is_lazy:
        from .lazy import run_lazily

        results = run_lazily(lambda blocks: _fit_checked(job, blocks, forms)[0], inputs, forms)
    else:
        results, job = _fit_checked(job, inputs, forms, executor, progress)
    return Fits(
        names=names,
        method="traced" if job.fallback_reason is None else "callback",
        fallback_reason=job.fallback_reason,
        _conventions=Conventions.of(job.settings),
        _predictor=Predictor(job, x_unit),
        _source=Source(job, inputs),
        **results,
    )


def _fit_checked(
    job: Job, inputs: Arrays, forms: Forms, executor: Executor | None = None, progress: bool = False
) -> tuple[Arrays, Job]:
    """The results and their job, which calls the model back if its trace proves wrong."""
    try:
        return run_in_chunks(Job.fit, job, inputs, forms, executor, progress), job
    except TraceError as error:
        job = job.called_back(error)
    return run_in_chunks(Job.fit, job, inputs, forms, executor, progress), job


def _fit_together(job: Job, inputs: Arrays, forms: Forms) -> tuple[Arrays, Job]:
    """A global fit of a Dask array: on the current client's cluster, or without one, here."""
    import dask.array as da

    client = current_client()
    if client is None or not inputs["y"].size:
        results, job = _fit_checked(job, inputs, forms)
        return {name: da.asarray(array) for name, array in results.items()}, job
    from .distributed import fit_on_cluster

    try:
        return fit_on_cluster(client, job, inputs, forms), job
    except TraceError as error:
        job = job.called_back(error)
    return fit_on_cluster(client, job, inputs, forms), job
