"""What may be wrong with a fit. The numbers are part of the file format."""

import enum


class Doubt(enum.IntFlag):
    """The bit flags in a fit's `doubts`."""

    NO_DATA = 1
    NO_START = 2
    SEARCH_UNFINISHED = 4
    SOLVER_ERROR = 8
    IMPOSSIBLE_MEAN = 16
    CHAINS_UNMIXED = 32
    INTERVAL_UNFINISHED = 64
    BAND_UNFINISHED = 128
    ONE_START = 256
    OTHER_MAXIMA = 512
    FEW_DATA = 1024
    NO_FORECAST = 2048


# With any of these, `converged` is false.
FAILURES = (
    Doubt.NO_DATA
    | Doubt.NO_START
    | Doubt.SEARCH_UNFINISHED
    | Doubt.SOLVER_ERROR
    | Doubt.IMPOSSIBLE_MEAN
    | Doubt.CHAINS_UNMIXED
)

SENTENCES = {
    Doubt.NO_DATA: "There is nothing to fit: no value was observed after the start.",
    Doubt.NO_START: "The fit failed: no start gave a likelihood. Check that the model runs within "
    "the ranges under [fit.free], and that each sd or size is above 0.",
    Doubt.SEARCH_UNFINISHED: "The fit has not converged: the best start was still moving, or "
    "stopped where runs fail. Narrow the ranges, or hold a value that the data cannot tell.",
    Doubt.SOLVER_ERROR: "The fit has not converged: the likelihood still changes with the solver's "
    "tolerance, at the tightest. The model may be chaotic, or an sd too small.",
    Doubt.IMPOSSIBLE_MEAN: "The fit has not converged: even at the best values, a mean is "
    "negative, above its size, or 0 where cases were seen. Check it, and the initial values.",
    Doubt.CHAINS_UNMIXED: "The posterior has not converged: R-hat is above 1.01, or there are too "
    "few effective draws. Do not rely on it. Narrow the priors, or hold a value that the data "
    "cannot tell.",
    Doubt.INTERVAL_UNFINISHED: "An end of an interval was not found, and is left as NaN. Narrow "
    "the ranges, or hold a value that the data cannot tell.",
    Doubt.BAND_UNFINISHED: "The band of the fitted curve may be too narrow: the search for its "
    "edge did not finish at every time.",
    Doubt.ONE_START: "Only one start reached the best fit, so there may be a better one. Raise "
    "starts, or narrow the ranges.",
    Doubt.OTHER_MAXIMA: "Quite different values fit the data nearly as well. The intervals span "
    "them all, and not every value in between fits.",
    Doubt.FEW_DATA: "There are no more observations than estimated values, so the intervals mean "
    "little. Free fewer values.",
    Doubt.NO_FORECAST: "There is no forecast: at the fitted values, runs fail after the data end. "
    "Shorten the time, or look at such a run with simulate.",
}
