"""The fit of one group: the search from many starts, then its intervals or its posterior."""

import dataclasses
from statistics import NormalDist

import numpy as np

from sweep.numerics.trust_region import Minima, minimise
from sweep.status import Status
from sweep.studies.fit.curves import Curves, Evaluators
from sweep.studies.fit.data import GroupData
from sweep.studies.fit.doubts import FAILURES, Doubt
from sweep.studies.fit.likelihood import Likelihood
from sweep.studies.fit.noise import LEAST_MEAN
from sweep.studies.fit.problem import FitSettings
from sweep.studies.fit.profiles import IMPROVEMENT, End, Visited, profile, variances
from sweep.studies.fit.sampling import sample_posterior
from sweep.task import Stop
from sweep.waiting import stage

# The points of each profile that a result keeps.
PROFILE_POINTS = 25
# Starts agree if their log-likelihoods are this near the best.
AGREEMENT = 0.01
# All starts get the first iterations. Those that are then among the best few get the rest.
_FIRST_ITERATIONS, _MORE_ITERATIONS, _BEST_FEW = 100, 1500, 10
# The change in the log-likelihood that tighter tolerances may make, at first and at the tightest.
_SOLVER_ERROR, _MOST_SOLVER_ERROR, _LEAST_RTOL = 1e-4, 1e-2, 1e-12
# A band rests on profiles at so many times of the data and of the forecast, or on so many draws.
_BAND_TIMES, _FORECAST_TIMES, _BAND_DRAWS = 8, 4, 2000


class GroupFit:
    """Calling it fits one group, and gives the variables of the result that it has values for.

    Those along `time` are at `times`: the data's own, and then the forecast's.
    """

    def __init__(
        self,
        evaluators: Evaluators,
        settings: FitSettings,
        data: GroupData,
        times: np.ndarray,
        stop: Stop,
    ) -> None:
        self._problem, self._settings, self._start = evaluators.problem, settings, evaluators.start
        self._data, self._times, self._free = data, times, evaluators.problem.free
        self._curves = Curves(evaluators, data, stop)
        self._likelihood = Likelihood(self._problem, self._curves, data)
        self._z = NormalDist().inv_cdf(0.5 + settings.level / 2)
        self._doubts = Doubt(0)
        self._found: dict[str, np.ndarray | float] = {}

    def __call__(self) -> dict[str, np.ndarray | float]:
        with np.errstate(all="ignore"):
            self._fit()
        status = int(Status.NOT_CONVERGED) if self._doubts & FAILURES else 0
        if self._doubts & Doubt.NO_START:
            status |= self._curves.status
        return self._found | {"doubts": self._doubts, "converged": not status, "status": status}

    def _fit(self) -> None:
        seen = np.concatenate(self._likelihood.seen)
        if not (self._data.times[seen] > self._start).any():
            self._doubts |= Doubt.NO_DATA
            return
        known = self._search()
        if not np.isfinite(known.f).any():
            self._doubts |= Doubt.NO_START
            return
        of_starts = known
        ends: list[End] = []
        for _ in range(5 if self._settings.intervals else 0):
            least = known.f.min()
            with stage("intervals"):
                ends, inside = profile(self._likelihood, self._quantities, known, self._z, 1e-3)
            known = known.joined(inside)
            if known.f.min() >= least - IMPROVEMENT:
                break
            known, ends = known.joined(self._polished(known)), []
        best = known.x[known.f.argmin()]
        self._record_maximum(best, -known.f.min())
        agreeing = int(np.count_nonzero(of_starts.f < known.f.min() + AGREEMENT))
        self._found["starts_agreeing"] = agreeing
        self._doubts |= Doubt.ONE_START * (agreeing <= 1 < self._settings.starts)
        self._doubts |= Doubt.FEW_DATA * (len(seen) <= self._problem.estimated)
        if ends:
            self._record_intervals(ends, best, known.f.min())
            self._look_between(best, of_starts, known.f.min())
        else:
            self._doubts |= Doubt.SEARCH_UNFINISHED * self._settings.intervals
            self._found["identifiable"] = self._is_curved(best)
        if self._settings.method == "posterior":
            self._record_posterior(of_starts.x[np.isfinite(of_starts.f)])
        elif ends and not self._doubts & Doubt.NO_FORECAST:
            self._record_band(known)

    def _minimised(self, starts: np.ndarray, iterations: int) -> Minima:
        objective, free = self._likelihood.objective, self._free
        return minimise(objective, starts, free.lower, free.upper, iterations=iterations)

    @stage("searching")
    def _search(self) -> Visited:
        """Where each start ends. The model's own values are one of them, if they are in range."""
        free, problem = self._free, self._problem
        starts = free.starts(self._settings.starts, self._settings.seed)
        own = problem.own_values[: len(free.names)]
        starts[0] = np.where(
            (free.low <= own) & (own <= free.high), free.coordinates(own), starts[0]
        )
        x, (f, _, _), converged = self._minimised(starts, _FIRST_ITERATIONS)
        if not np.isfinite(f).any():
            return Visited(x, f)
        again = ~converged & np.isfinite(f) & (f <= max(np.sort(f)[:_BEST_FEW][-1], f.min() + 1))
        while True:
            if again.any():
                x[again], (f[again], _, _), converged[again] = self._minimised(
                    x[again], _MORE_ITERATIONS
                )
            if not self._tightened(x[f.argmin()], f.min()):
                break
            again = np.isfinite(f)
        if np.isfinite(f).any() and not converged[f < f.min() + IMPROVEMENT].any():
            self._doubts |= Doubt.SEARCH_UNFINISHED
        return Visited(x, f)

    def _polished(self, known: Visited) -> Visited:
        x, at, converged = self._minimised(known.x[[known.f.argmin()]], _MORE_ITERATIONS)
        self._doubts &= ~Doubt.SEARCH_UNFINISHED
        self._doubts |= Doubt.SEARCH_UNFINISHED * (not converged[0])
        return Visited(x, at.value)

    def _tightened(self, best: np.ndarray, least: float) -> bool:
        """Tighten the solver's tolerances if that changes the likelihood, and say whether."""
        solver = self._curves.solver
        rtol, atol = max(solver.rtol / 100, 1e-15), max(solver.atol / 1e6, 1e-300)
        self._curves.solver = dataclasses.replace(solver, rtol=rtol, atol=atol)
        error = abs(self._likelihood(best[None], derived=True)[0] + least)
        if np.isnan(error):
            # A state that stays near 0 cannot be followed so far down.
            self._curves.solver = dataclasses.replace(solver, rtol=rtol)
            error = abs(self._likelihood(best[None], derived=True)[0] + least)
        if error > _SOLVER_ERROR and solver.rtol > 1.5 * _LEAST_RTOL:
            return True
        self._curves.solver = solver
        self._doubts |= Doubt.SOLVER_ERROR * bool(error > _MOST_SOLVER_ERROR)
        return False

    def _reported(self, x: np.ndarray) -> np.ndarray:
        """The free values and then the outputs."""
        return np.hstack([self._free.values(x), self._curves.outputs(x, self._times[-1])])

    def _quantities(self, x: np.ndarray) -> np.ndarray:
        """The coordinates and then the outputs, with their derivatives."""
        count = x.shape[1]
        own = np.concatenate([x[:, None], np.broadcast_to(np.eye(count), (*x.shape, count))], 1)
        if not self._problem.outputs:
            return own
        outputs = self._curves.differenced(lambda x: self._curves.outputs(x, self._times[-1]), x)
        return np.concatenate([own, outputs], 2)

    def _means(self, x: np.ndarray, derived: bool, times: np.ndarray | None = None) -> np.ndarray:
        """As `(runs, blocks, observations, times)`."""
        times = self._times if times is None else times
        return np.stack([f["mean"] for f in self._curves.formulas(x, times, derived)], 2)

    def _record_maximum(self, best: np.ndarray, log_likelihood: float) -> None:
        found, x = self._found, best[None]
        found["estimate"] = found["best"] = self._reported(x)[0]
        found["log_likelihood"], found["rtol"] = log_likelihood, self._curves.solver.rtol
        found["aic"] = 2 * self._problem.estimated - 2 * log_likelihood
        curves = self._means(x, True)[0, 0]
        if np.isnan(curves).all():
            self._doubts |= Doubt.NO_FORECAST
            curves = self._means(x, True, self._data.times)[0, 0]
        self._record_curves("fitted_{}", curves)
        columns = self._likelihood.columns(x, True)
        for each, seen, (y, mean, second, excess) in zip(
            self._problem.observations, self._likelihood.seen, columns, strict=True
        ):
            residuals = np.full(len(self._times), np.nan)
            spread = np.sqrt(each.noise.variance(mean, second))
            residuals[seen] = (each.noise.deviation(y, mean) / spread)[0]
            found[f"residual_{each.name}"] = residuals
            if each.estimates_sd and seen.size:
                found[f"sd_{each.name}"] = second[0, 0]
            is_zero = each.noise.is_positive & (mean <= LEAST_MEAN) & (y > 0)
            if (is_zero | (excess > 1e-6 * abs(y).max(initial=1.0))).any():
                self._doubts |= Doubt.IMPOSSIBLE_MEAN

    def _record_curves(self, name: str, curves: np.ndarray) -> None:
        for each, curve in zip(self._problem.observations, curves, strict=True):
            self._found[name.format(each.name)] = curve

    def _record_intervals(self, ends: list[End], best: np.ndarray, least: float) -> None:
        count, estimates = len(best), np.asarray(self._found["best"])

        def shown(j: int, q: np.ndarray) -> np.ndarray:
            return self._free.values(np.outer(q, np.ones(count)))[:, j] if j < count else q

        limits = np.empty((len(estimates), 2))
        traces = np.full((2, len(estimates), PROFILE_POINTS), np.nan)
        for j, pair in enumerate(zip(ends[::2], ends[1::2], strict=True)):
            limits[j] = shown(j, np.array([end.value for end in pair]))
            points = [(pair[1].origin, least), *pair[0].trace, *pair[1].trace]
            q, f = np.array(sorted(points)).T
            kept = np.unique(np.linspace(0, len(q) - 1, PROFILE_POINTS).round().astype(int))
            traces[:, j, : len(kept)] = shown(j, q[kept]), -f[kept]
        limited = np.array([end.is_limited for end in ends]).reshape(-1, 2).sum(1) > 0
        limited[:count] |= (limits[:count] == np.c_[self._free.low, self._free.high]).any(1)
        self._found["lower"], self._found["upper"] = limits.T
        self._found["identifiable"] = ~limited & np.isfinite(limits).all(1)
        self._found["profile_value"], self._found["profile_log_likelihood"] = traces
        if self._settings.method == "likelihood" and np.isnan(limits[np.isfinite(estimates)]).any():
            self._doubts |= Doubt.INTERVAL_UNFINISHED

    def _look_between(self, best: np.ndarray, of_starts: Visited, least: float) -> None:
        """Another maximum is a separate one if the likelihood is low halfway to it."""
        limit = least + self._z**2 / 2
        others = of_starts.x[(of_starts.f < limit) & (abs(of_starts.x - best).max(1) > 1e-3)]
        if len(others) and np.all(np.asarray(self._found["identifiable"])[: len(best)]):
            between = -self._likelihood((others + best) / 2, derived=True)
            self._doubts |= Doubt.OTHER_MAXIMA * bool((between > limit).any())

    def _is_curved(self, best: np.ndarray) -> np.ndarray:
        """What stands for `identifiable` without profiles: the curvature at the maximum."""
        hessian = self._likelihood.objective(best[None]).hessian[0]
        slopes = self._quantities(best[None])[0, 1:]
        spreads = np.sqrt(variances(hessian, slopes, 1e-3))
        curved = spreads <= 2 * np.sqrt(variances(hessian, slopes, 1.0))
        room = np.minimum(best - self._free.lower, self._free.upper - best)
        curved[: len(best)] &= self._z * spreads[: len(best)] < room
        return curved

    @stage("bands")
    def _record_band(self, known: Visited) -> None:
        """The envelope of all curves inside the intervals, with profiles of the curve itself."""
        reports, best = len(self._data.times), known.x[[known.f.argmin()]]
        chosen = np.linspace(0, reports - 1, _BAND_TIMES)
        chosen = np.append(
            chosen, np.linspace(reports - 1, len(self._times) - 1, 1 + _FORECAST_TIMES)
        )
        places = np.unique(chosen.round().astype(int))
        sizes = abs(self._means(best, True)[0, 0])
        # An inverse hyperbolic sine is a logarithm that can pass through 0.
        scales = np.repeat(1e-3 * np.nan_to_num(sizes).max(1) + LEAST_MEAN, len(places))

        def quantities(x: np.ndarray) -> np.ndarray:
            means = self._means(x, True).take(places, -1).reshape(len(x), -1, len(scales)) / scales
            means[:, 1:] /= np.hypot(1, means[:, :1])
            means[:, 0] = np.arcsinh(means[:, 0])
            return means

        ends, inside = profile(self._likelihood, quantities, known, self._z, 1e-2)
        self._doubts |= Doubt.BAND_UNFINISHED * any(end.state == "open" for end in ends)
        curves = self._means(inside.x, True)[:, 0]
        self._record_curves("fitted_{}_lower", np.fmin.reduce(curves))
        self._record_curves("fitted_{}_upper", np.fmax.reduce(curves))

    @stage("sampling")
    def _record_posterior(self, maxima: np.ndarray) -> None:
        settings, found = self._settings, self._found
        chains = sample_posterior(
            self._likelihood, maxima, self._reported, settings.draws, settings.seed
        )
        self._doubts |= Doubt.CHAINS_UNMIXED * (not chains.converged)
        found |= {"draws": chains.draws, "rhat": chains.rhat, "ess": chains.ess}
        levels = [0.5, 0.5 - settings.level / 2, 0.5 + settings.level / 2]
        quantiles = np.quantile(chains.draws, levels, axis=(0, 1), method="inverted_cdf")
        found["estimate"], found["lower"], found["upper"] = quantiles
        x = chains.x.reshape(-1, chains.x.shape[2])
        x = x[:: max(len(x) // _BAND_DRAWS, 1)]
        curves = self._means(x, False)[:, 0]
        if np.isnan(curves).all((1, 2)).any():
            self._doubts |= Doubt.NO_FORECAST
            curves = self._means(x, False, self._data.times)[:, 0]
        names = ("fitted_{}", "fitted_{}_lower", "fitted_{}_upper")
        for name, curve in zip(names, np.quantile(curves, levels, axis=0), strict=True):
            self._record_curves(name, curve)
