"""What fits return."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from .._common.display import html_table, text_table, with_digits
from .._common.typing import AnyArray, Array, Function
from .._errors import PiazziError, warn
from .._propagation import Propagated
from .arguments import position
from .derived import covariances_of, linearize_by_names
from .diagnostics import information_criterion, robust_variance, studentized, suspect_sample
from .prediction import Predictor
from .settings import Settings
from .source import Source
from .status import FitStatus

_STRONG_CORRELATION = 0.5
"""A report lists the pairs of parameters that are at least this correlated."""
_RIVAL_RISE = 6.0
"""A minimum whose chi-square is higher by less than this has a likelihood ratio above 1 to 20."""


class Conventions(NamedTuple):
    """What is needed to read a result, also one that was pickled."""

    statistic: str = "gaussian"
    are_errors_known: bool = False
    """Whether the covariance is not scaled by the scatter of the residuals."""
    fixed: Sequence[int] = ()
    shared: Sequence[int] = ()
    has_loss: bool = False

    @classmethod
    def of(cls, settings: Settings) -> Conventions:
        is_known = settings.absolute_sigma or settings.statistic == "poisson"
        return cls(
            settings.statistic, is_known, settings.fixed, settings.shared, settings.loss is not None
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class FitMinimum:
    """A local minimum that a fit's starts have led to."""

    parameters: Array
    """The parameters, in the order of `Fit.names`."""
    cost: float
    """The cost there."""
    count: int
    """How many starts led to it."""


def quantile(level: float, conventions: Conventions, degrees_of_freedom: Any) -> Any:
    """How many standard errors an interval of a linear model reaches to each side."""
    from scipy import special

    if not 0 < level < 1:
        raise ValueError(f"the confidence level must be between 0 and 1, not {level}")
    if conventions.are_errors_known:
        return special.ndtri((1 + level) / 2) + 0.0 * degrees_of_freedom
    # Without degrees of freedom the errors are infinite, whatever this is.
    return special.stdtrit(np.maximum(degrees_of_freedom, 1), (1 + level) / 2)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class _Fitted:
    names: tuple[str, ...]
    """The parameters' names, from the model's signature."""
    parameters: Array
    """The parameters, along the last axis. `result["a"]` gives one by name."""
    covariance: Array
    """The covariance of the parameters: zero for fixed ones and infinite for undetermined ones."""
    at_bound: AnyArray = field(default_factory=lambda: np.zeros(0, np.int8))
    """-1 for a parameter on its lower bound, 1 on its upper, and else 0. The covariance knows
    nothing of bounds, so prefer `confidence_intervals` there."""
    fallback_reason: str | None = None
    """Why the model was called back and not traced, if it was."""

    _conventions: Conventions = field(default=Conventions())
    _predictor: Predictor | None = field(default=None)
    _source: Source | None = field(default=None)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_source": None}

    @property
    def _own(self) -> Fit | Fits:
        """Itself, with the fields that a single fit and a batch have in different forms."""
        assert isinstance(self, (Fit, Fits))
        return self

    def _require_source(self) -> Source:
        if self._source is None:
            raise ValueError("a fit that was pickled or copied keeps its results, but not its data")
        return self._source

    def _require_predictor(self) -> Predictor:
        if self._predictor is None:
            raise ValueError("this fit was pickled without its model")
        return self._predictor

    def _with_reason(self, title: str) -> str:
        return f"{title}\n{self.fallback_reason}" if self.fallback_reason else title

    @property
    def standard_errors(self) -> Array:
        """The square roots of the variances."""
        variances: Array = np.diagonal(self.covariance, axis1=-2, axis2=-1)
        return np.sqrt(variances)

    @property
    def correlation(self) -> Array:
        """The correlations of the parameters: NaN for fixed and undetermined ones."""
        errors = self.standard_errors
        with np.errstate(all="ignore"):
            return self.covariance / (errors[..., None] * errors[..., None, :])

    def propagate(self, function: Function) -> Propagated:
        """A function of the parameters, with its uncertainty to first order.

        `function` takes any of the parameters by name, and returns a number or an array. A quantity
        that the data determine has a finite error, even if its parameters have none.
        """
        if not isinstance(self.parameters, np.ndarray):
            raise ValueError("these fits are Dask arrays; call compute() before propagate")
        found = linearize_by_names(function, self.names, self.parameters)
        slopes = found.slopes[:, None]
        covariances = covariances_of(slopes, self.parameters, self.covariance, self._require_source)
        return found.with_covariances(covariances, self.parameters.shape[:-1])

    @cached_property
    def leverage(self) -> AnyArray:
        """For each sample, how much of a change in it the fitted curve follows, from 0 to 1.

        It is laid out like `residuals`, and computed on demand.
        """
        leverage: AnyArray = self._require_source().leverages(self.parameters)
        return leverage

    @property
    def studentized_residuals(self) -> AnyArray:
        """Each residual over its own standard deviation, `s √(1 - leverage)`.

        `s²` is the reduced chi-square, or 1 if the errors are known. Under a loss it comes from the
        median size of the residuals.
        """
        found: AnyArray = studentized(self._own.residuals, self.leverage, self._variance)
        return found

    @property
    def _variance(self) -> Any:
        """That of an error, in units of its sigma."""
        if self._conventions.are_errors_known:
            return 1.0
        if self._conventions.has_loss:
            return robust_variance(self._own.residuals, self._own.degrees_of_freedom)
        return self._own.reduced_chi_square

    def _criterion(self, name: str) -> Any:
        if self._conventions.shared:
            raise ValueError(f"{name} is that of one curve, and these have shared parameters")
        num_free = len(self.names) - len(set(self._conventions.fixed))
        return information_criterion(
            name,
            self._own.cost,
            self._own.degrees_of_freedom,
            num_free,
            self._conventions.are_errors_known,
        )

    @property
    def aic(self) -> Any:
        """Akaike's information criterion. Of models for the same data, the lowest is the best.

        It is `χ² + 2 k` for `k` free parameters, with `n ln(χ² / n)` for `χ²` if the errors of the
        `n` samples are not known.
        """
        return self._criterion("aic")

    @property
    def bic(self) -> Any:
        """The Bayesian information criterion: `aic` with `k ln n` for `2 k`."""
        return self._criterion("bic")

    def __getitem__(self, key: str | int) -> Any:
        try:
            return self.parameters[..., position(key, self.names, "the fit")][()]
        except ValueError as error:
            raise (KeyError if isinstance(key, str) else IndexError)(str(error)) from None

    def as_dict(self) -> dict[str, Any]:
        """The parameters by name."""
        return {name: self[name] for name in self.names}


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Fit(_Fitted):
    """The result of `fit`. It prints as a table."""

    cost: float
    """`½ Σ ρ(residuals²)`."""
    residuals: AnyArray = field(default_factory=lambda: np.zeros(0))
    """`(y - model) / sigma` in the shape of `y`, with NaN for samples that were left out. For
    counts they are the deviance residuals, for correlated errors the whitened ones, and for errors
    in `x` the signed distances from the curve."""
    status: FitStatus
    """Whether the fit converged, and if not, what went wrong."""
    message: str
    """Why the fit ended, in words."""
    num_iterations: int
    """The number of iterations."""
    degrees_of_freedom: int
    """The samples used less the free parameters."""
    method: Literal["traced", "callback"]
    """Whether the model ran natively with exact derivatives, or was called in Python."""
    minima: tuple[FitMinimum, ...] = ()
    """The distinct minima that its starts led to, best first. The first is the fit's own."""

    @property
    def success(self) -> bool:
        """Whether it converged to a minimum that determines every parameter."""
        return self.status is FitStatus.CONVERGED

    @property
    def reduced_chi_square(self) -> float:
        """Twice the cost for each degree of freedom."""
        return 2 * self.cost / self.degrees_of_freedom if self.degrees_of_freedom > 0 else np.nan

    def predict(self, x: Any) -> Any:
        """The fitted model at `x`. If the fit had units, `x` is converted to that of the fit, and
        the result is in plain numbers."""
        return self._require_predictor()(self.parameters, x)

    def band(
        self, x: Any, level: float = 0.95, *, prediction: bool = False, sigma: Any = None
    ) -> tuple[Any, Any]:
        """The low and the high end of an interval around the fitted model, at each `x`.

        It is that of the linearized model, with Student's t if the errors are scaled. For complex
        data each part has its own.

        Args:
            x: As for `predict`.
            level: The confidence level.
            prediction: Whether the interval is for a new sample, and not for the true curve.
            sigma: That of the new samples, on the scale of the fit's `sigma`. It is needed if the
            fitted samples differ in theirs.
        """
        reach = quantile(level, self._conventions, self.degrees_of_freedom)
        if sigma is not None and not prediction:
            raise ValueError("sigma is that of a new sample, and so needs prediction=True")
        middle, slopes = self._require_predictor().with_slopes(
            self.parameters, x, self.standard_errors
        )
        variances = covariances_of(
            slopes[None, :, None], self.parameters, self.covariance, self._require_source
        ).reshape(1 + np.iscomplexobj(middle), *middle.shape)
        if prediction:
            variances += self._variances_of_new_samples(middle, sigma)
        spreads = reach * np.sqrt(variances)
        ends = np.array([middle, middle])
        ends.real += [-spreads[0], spreads[0]]
        if len(spreads) > 1:
            ends.imag += [-spreads[1], spreads[1]]
        return ends[0], ends[1]

    def _variances_of_new_samples(self, middle: AnyArray, sigma: Any) -> Any:
        if self._conventions.statistic == "poisson":
            if sigma is not None:
                raise ValueError("counts have no sigma")
            return np.maximum(middle, 0)
        given = self._require_source().common_sigma() if sigma is None else np.asarray(sigma)
        parts = [given.real, given.imag] if np.iscomplexobj(given) else [given]
        return self._variance * np.array(
            [np.broadcast_to(part, middle.shape) ** 2 for part in parts]
        )

    def __getstate__(self) -> dict[str, Any]:
        # The report needs the leverage, which needs the data.
        self._suspect()
        return super().__getstate__()

    def _suspect(self) -> list[str]:
        # A report is worth having even if the model can no longer be called.
        with contextlib.suppress(Exception):
            num_free = len(self.names) - len(set(self._conventions.fixed))
            freedom = np.inf if self._conventions.are_errors_known else self.degrees_of_freedom
            return suspect_sample(self.studentized_residuals, self.leverage, num_free, freedom)
        return []

    def confidence_intervals(self, level: float = 0.95) -> Array:
        """A row of `(low, high)` for each parameter, from the profile of the cost.

        An end is where the least cost over the other parameters has risen by what the likelihood
        ratio test allows, or the F test if the errors are scaled. So intervals follow a nonlinear
        model, and need not be symmetric. One ends at a bound, or at infinity, if the cost stays
        lower up to there.
        """
        source = self._require_source()
        quantiles = np.asarray(quantile(level, self._conventions, self.degrees_of_freedom))
        if not np.allclose(
            source.residuals(self.parameters), self.residuals, 1e-6, 1e-6, equal_nan=True
        ):
            raise PiazziError("what the model returns has changed since it was fitted")
        intervals: Array = source.intervals(self.parameters, quantiles)
        if np.isnan(intervals).any():
            warn(
                "Some intervals are NaN, because the fit is not at the lowest cost along their "
                "profiles. Fit again from another start."
            )
        return intervals

    def _table(self) -> tuple[str, list[list[str]], list[str]]:
        is_poisson = self._conventions.statistic == "poisson"
        title = (
            f"Fit: {self.status.name} after {self.num_iterations} iterations ({self.method}), "
            f"cost {self.cost:.6g}, reduced {'deviance' if is_poisson else 'chi-square'} "
            f"{self.reduced_chi_square:.4g}"
        )
        notes = [""] * len(self.names)
        for k in self._conventions.fixed:
            notes[k] = "fixed"
        for k in np.flatnonzero(self.at_bound).tolist():
            notes[k] = f"at its {'lower' if self.at_bound[k] < 0 else 'upper'} bound"
        columns = zip(self.names, self.parameters, self.standard_errors, notes)
        rows = [
            [name, with_digits(value, error), f"{error:.3g}", note]
            for name, value, error, note in columns
        ]
        width = 3 + any(notes)
        return (
            self._with_reason(title if self.success else f"{title}\n{self.message}"),
            [row[:width] for row in rows],
            ["parameter", "value", "standard error", ""][:width],
        )

    def _rivals(self) -> list[FitMinimum]:
        """The other minima that the data cannot tell from its own, but for its mirror images."""
        rivals = []
        seen = [np.sort(np.abs(self.parameters))]
        for minimum in self.minima[1:]:
            sizes = np.sort(np.abs(minimum.parameters))
            is_near = (np.abs(minimum.parameters - self.parameters) < self.standard_errors).all()
            is_twin = any(np.allclose(sizes, known, 1e-3, 0) for known in seen)
            if 2 * (minimum.cost - self.cost) <= _RIVAL_RISE * self._variance and not (
                is_near or is_twin
            ):
                rivals.append(minimum)
                seen.append(sizes)
        return rivals[:3]

    def _footnotes(self) -> list[str]:
        lines = []
        correlation = self.correlation
        pairs = np.argwhere(np.triu(np.abs(correlation) >= _STRONG_CORRELATION, 1)).tolist()
        pairs.sort(key=lambda pair: -abs(correlation[pair[0], pair[1]]))
        if pairs:
            listed = (
                f"{self.names[i]} and {self.names[j]} {correlation[i, j]:+.3f}"
                for i, j in pairs[:10]
            )
            lines.append(f"Correlations: {', '.join(listed)}{', ...' * (len(pairs) > 10)}")
        for rival in self._rivals():
            values = ", ".join(
                f"{name} = {value:.6g}" for name, value in zip(self.names, rival.parameters)
            )
            lines.append(f"The data fit as well with {values} (cost {rival.cost:.6g})")
        sizes = np.abs(self.residuals).ravel()
        if np.isfinite(sizes).any():
            worst = np.nanargmax(sizes)
            lines.append(
                f"Residuals: root mean square {np.sqrt(np.nanmean(sizes**2)):.3g}, largest "
                f"{self.residuals.flat[worst]:.3g} at sample {worst}"
            )
            lines += [*self._suspect(), f"AIC {self.aic:.2f}, BIC {self.bic:.2f}"]
        return lines

    def __repr__(self) -> str:
        return "\n".join([text_table(*self._table()), *self._footnotes()])

    def _repr_html_(self) -> str:
        from html import escape

        notes = "".join(f"<p>{escape(line)}</p>" for line in self._footnotes())
        return html_table(*self._table()) + notes


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Fits(_Fitted):
    """The results of `fit_batch`. Each field is like that of `Fit`, with the batch's shape first.

    For a Dask array the fields are Dask arrays too, until `compute`. The results refer to the data
    without a copy, so leave those unchanged until you have used `residuals` and
    `confidence_intervals`.
    """

    cost: Array
    """The final cost of each fit."""
    status: AnyArray
    """Each fit's `FitStatus`, as integers."""
    num_iterations: AnyArray
    """The numbers of iterations."""
    degrees_of_freedom: AnyArray
    """The samples used less the free parameters that are not shared."""
    method: Literal["traced", "callback"]
    """How the model was run and differentiated, as in `Fit.method`."""

    @cached_property
    def residuals(self) -> AnyArray:
        """As for `Fit`, in the shape of `ys` with the samples last. They are computed on demand."""
        residuals: AnyArray = self._require_source().residuals(self.parameters)
        if isinstance(residuals, np.ndarray) and self._require_source().job.settings.loss is None:
            # Costs at the level of rounding need not agree.
            squares = np.abs(residuals.reshape(*self.cost.shape, -1)) ** 2
            is_fitted = np.isfinite(self.cost)
            costs = np.nansum(squares, axis=-1)[is_fitted] / 2
            if not np.allclose(costs, self.cost[is_fitted], 1e-6, 1e-9):
                raise PiazziError("the data, or what the model returns, changed after the fit")
        return residuals

    @property
    def reduced_chi_square(self) -> Any:
        """Twice each fit's cost for each of its degrees of freedom."""
        freedom = self.degrees_of_freedom
        return 2 * self.cost / np.where(freedom > 0, freedom, np.nan)

    def predict(self, x: Any) -> Any:
        """Each fitted model at one `x`, with the batch's shape in front. See `Fit.predict`."""
        return self._require_predictor().for_each(self.parameters, x)

    def confidence_intervals(self, level: float = 0.95) -> Array:
        """As for `Fit`, with the batch's shape in front. They are NaN for a curve without a fit,
        and where a profile falls below the fit's cost. Each takes about ten more fits."""
        quantiles = quantile(level, self._conventions, self.degrees_of_freedom)
        intervals: Array = self._require_source().intervals(self.parameters, quantiles)
        return intervals

    @property
    def success(self) -> AnyArray:
        """Whether each converged to a minimum that determines every parameter."""
        converged: AnyArray = self.status == FitStatus.CONVERGED.value
        return converged

    def compute(self, **options: Any) -> Fits:
        """These results as NumPy arrays. Each chunk is fitted once. `options` go to Dask."""
        if isinstance(self.cost, np.ndarray):
            return self
        import dask

        return replace(
            self,
            **dask.compute({name: getattr(self, name) for name in array_forms(0)}, **options)[0],
        )

    def _table(self) -> tuple[str, list[list[str]], list[str]]:
        title = f"Fits of {', '.join(self.names)} with shape {self.cost.shape} ({self.method})"
        title = self._with_reason(title)
        if not isinstance(self.cost, np.ndarray):
            return title, [["not computed yet", str(self.cost.size)]], ["status", "fits"]
        counts = np.bincount(self.status.ravel(), minlength=len(FitStatus))
        rows = [[status.name, str(counts[status])] for status in FitStatus if counts[status]]
        bounded = np.count_nonzero(self.at_bound.any(axis=-1))
        rows += [["with a parameter at a bound", str(bounded)]] * bool(bounded)
        fitted = np.argwhere(np.isfinite(self.cost))
        for k in self._conventions.shared if len(fitted) else ():
            value, error = (
                array[(*fitted[0], k)] for array in (self.parameters, self.standard_errors)
            )
            title += f"\nShared: {self.names[k]} = {with_digits(value, error)} ± {error:.3g}"
        return title, rows, ["status", "fits"]

    def __repr__(self) -> str:
        return text_table(*self._table())

    def _repr_html_(self) -> str:
        return html_table(*self._table())


def array_forms(size: int) -> dict[str, tuple[tuple[int, ...], Any]]:
    """For each array of `Fits`, the shape of one curve's entry and the dtype."""
    return {
        "parameters": ((size,), float),
        "covariance": ((size, size), float),
        "at_bound": ((size,), np.int8),
        "cost": ((), float),
        "status": ((), np.int8),
        "num_iterations": ((), np.int64),
        "degrees_of_freedom": ((), np.int64),
    }
