"""The basic reproduction number of one model: its value, its parts, and why it may have none."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from sweep.analysis.r0.assumptions import Assumption, Assumptions
from sweep.analysis.r0.diagnosis import Diagnosis
from sweep.analysis.r0.linearisation import on_numpy
from sweep.analysis.r0.next_generation import NextGeneration, R0Values
from sweep.arrays import Array, Parameters, Scalar, State
from sweep.compiler.arrays import to_arrays
from sweep.errors import SweepError
from sweep.model import Address, Flat, Inputs
from sweep.status import Status, explain


class ReproductionNumber:
    """`r0(t, p, y0)` is R0 with the model frozen at time `t`, as a pure JAX function.

    Making one is quick for a model that has been seen before, also with other values.

    Attributes:
        method: what is derived. Two that have the same `method` are the same function.
        derivation: the nodes behind it; None for a model that has no graph.
        is_timed: whether it matters which time R0 is for.
        is_small: whether its matrices are small enough to unroll.
    """

    def __init__(self, flat: Flat) -> None:
        if not len(flat.infected):
            raise SweepError(
                f"R0 needs to know which states of {flat.model.name} are infected. Name them "
                'with infected = ["E", "I"] in the model or the experiment, or with --infected.'
            )
        self.flat, self.method = flat, NextGeneration.of(flat)
        self.derivation, self.is_small = self.method.derivation, self.method.is_small
        self.is_timed = self.method.is_timed or bool(flat.events)
        self._last: tuple[np.ndarray, R0Values, np.ndarray] | None = None

    def __call__(self, t: Scalar, p: Parameters, y0: State) -> R0Values:
        t, p, y0 = _floats(t, p, y0)
        y, status = self.disease_free(t, p, y0)
        return self.method.radius(t, y, p, status)

    def at(
        self, t: float, p: Parameters | None = None, y0: State | None = None
    ) -> tuple[R0Values, np.ndarray]:
        """R0 and the disease-free state as NumPy numbers, by default at the model's values.

        It takes the same steps as the JAX function, but at once, with nothing traced or compiled.
        """
        flat, eager = self.flat, self.method.eager
        flat.check_covered(t, t)
        row = np.concatenate([[t], flat.p if p is None else p, flat.y0 if y0 is None else y0])
        # The value, its assumptions and its checks all ask for the same point.
        if (last := self._last) is None or not np.array_equal(last[0], row):
            p = row[1 : 1 + flat.p.size]
            with np.errstate(all="ignore"):
                y, status = self._eager_state(row)
                overall, pathogens, status = self.method.radius(t, y, p, status, eager.linear)
            pathogens = {name: value[()] for name, value in pathogens.items()}
            values = R0Values(overall[()], pathogens, status.item())
            self._last = last = row, values, np.asarray(y)
        return last[1], last[2].copy()

    def _eager_state(self, row: np.ndarray) -> tuple[Array, Array]:
        """`disease_free` for a row `(t, p, y0)`. It is sought again only if it may have moved."""
        eager, end = self.method.eager, 1 + self.flat.p.size
        t, p, y0 = row[0], row[1:end], row[end:]
        if self.flat.declares_disease_free:
            return (eager.linear.start or self._declared)(p, y0), np.zeros((), np.int32)
        key = row[self.derivation.demographic if self.derivation else ...].tobytes()
        if (last := self.method.last_state) is None or last[0] != key:
            self.method.last_state = last = key, eager(t, p, y0)
        return last[1]

    @functools.cached_property
    def _declared(self) -> Callable[[Parameters, State], Array]:
        return on_numpy(self.flat.disease_free)

    def gradient(
        self, t: float, p: np.ndarray, y0: np.ndarray, pathogen: str | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of `at` by `p` and `y0`, for a model whose derivation has `arrays`.

        The chain rule goes back from F and V, through the disease-free state, to the start.
        """
        assert self.derivation is not None
        demography, transmission, start = self.derivation.arrays
        (values, y), linear = self.at(t, p, y0), self.method.linearisation
        if values.status:
            return np.full(len(p), np.nan), np.full(len(y0), np.nan)
        with np.errstate(all="ignore"):
            weights = self.method.matrix_gradients(t, y, p, pathogen)
            _, by_y, by_p = transmission.gradients(weights, t, y, p)
            if len(own := linear.occupied) and not self.flat.declares_disease_free:
                by_start, by_rates = (by_y[own] @ x for x in self.method.eager.responses(t, y, p))
                by_growth = np.zeros(len(linear.uninfected))
                by_growth[np.searchsorted(linear.uninfected, own)] = by_rates
                _, more_y, more_p = demography.gradients([by_growth], t, y, p)
                by_y, by_p = by_y + more_y, by_p + more_p
                by_y[own] = by_start
            more_p, by_y0 = start.gradients([by_y], p, y0)
        return by_p + more_p, by_y0

    def disease_free(self, t: Scalar, p: Parameters, y0: State) -> tuple[jax.Array, Array]:
        """The disease-free state and a status. A declared state is taken as it is."""
        t, p, y0 = _floats(t, p, y0)
        if self.flat.declares_disease_free:
            return self.flat.disease_free(p, y0), jnp.int32(0)
        y, status = self.method.disease_free(t, p, jnp.asarray(y0))
        return jnp.asarray(y), status

    def new_infections(self, t: Scalar, y: State, p: Parameters) -> jax.Array:
        """The inflow of new infections to every state, declared or inferred."""
        if self.derivation is None or self.flat.declares_new_infections:
            return self.flat.new_infections(t, y, p)
        nodes = self.derivation.nodes
        return to_arrays([self.derivation.new_infections], nodes.t, nodes.y, nodes.p)(t, y, p)[0]

    def matrices(self, t: Scalar, p: Parameters, y0: State) -> tuple[Array, Array]:
        """F and V, with rows and columns in the order of `flat.infected`."""
        t, p, y0 = _floats(t, p, y0)
        return self.method.linearisation.transmission(t, self.disease_free(t, p, y0)[0], p)[:2]

    def split(self) -> dict[str, str]:
        """The new infections of each state that has any, as text; the rest are transitions."""
        # SymPy is slow to import.
        from sweep.analysis.r0.notation import inflows, text

        if self.derivation is None:
            return {self.flat.states.labels[i]: "as declared" for i in self.flat.infected}
        found = inflows(self.flat, self.derivation.nodes, self.derivation.new_infections)
        return {state: text(inflow) for state, inflow in found.items()}

    def explain(self, t: float, p: Parameters | None = None) -> str:
        """Why R0 has no value there, and what to do about it."""
        status = int(self.at(t, p)[0].status)
        has_state = not status & (Status.NO_DISEASE_FREE_STATE | Status.DISEASE_FREE_UNSTABLE)
        causes = self._diagnosis(t, p).causes() if self.derivation and has_state else []
        message = " ".join([f"{self.flat.model.name} has no R0.", *causes, explain(status)])
        is_unsteady = self.derivation and status & Status.NO_DISEASE_FREE_STATE
        if is_unsteady and (block := self._diagnosis(t, p).declaration()):
            message += (
                "\n\nFor R0 of the initial population with everyone susceptible, end the model "
                f"file with:\n\n{block}"
            )
        return message

    def cautions(self, t: float, p: Parameters | None = None) -> list[str]:
        """Warnings where a declaration does not fit the equations, or R0 fails a cross-check."""
        if self.derivation is None:
            return []
        values, diagnosis = self.at(t, p)[0], self._diagnosis(t, p)
        failed = [] if values.status else diagnosis.cross_checks(float(values.overall))
        return diagnosis.cautions() + failed

    def assumptions(
        self,
        t: float,
        p: Parameters | None = None,
        *,
        varied: Sequence[Address] = (),
        by: Sequence[Address] = (),
    ) -> list[str]:
        """The conventions that decided R0, as sentences; none for an ordinary model.

        Args:
            t: the time that R0 is for. That it is frozen there is said unless `p` is given.
            p: the parameters at a time that the user chose.
            varied: what a sweep varies. Other values of these are tried as well.
            by: what derivatives of R0 are taken by.
        """
        flat, said = self.flat, []
        if p is None and self.is_timed:
            said.append(self.note(t))
        if (derivation := self.derivation) is None:
            return said
        own = Assumptions(flat, derivation, self.at, t, flat.p if p is None else p, flat.y0)
        found = own.of_the_state() + (own.of_derivatives(by) if by else [])
        if varied and not flat.declares_disease_free:
            other = Assumptions(flat, derivation, self.at, t, *_moved(flat, varied))
            known = {x.statement for x in found}
            found += [Assumption(x) for x, _ in other.of_the_state() if x not in known]
        end = " at the model's own values." if varied else "."
        return said + [f"{x} {otherwise}{end}" if otherwise else x for x, otherwise in found]

    def note(self, t: float) -> str:
        """Which time R0 is for, if that matters; otherwise empty."""
        if not self.is_timed:
            return ""
        events = ", before any event" if self.flat.events else ""
        note = f"{self.flat.model.name} changes with time, and R0 is for t = {t:g}{events}."
        if self.method.is_timed or self.flat.repeats:
            note += (
                " Under seasonal or other changing rates it is not the threshold of the run; for a "
                "model of period T, that is the output periodic_R0(T)."
            )
        return note

    def _diagnosis(self, t: float, p: Parameters | None) -> Diagnosis:
        assert self.derivation is not None
        p = self.flat.p if p is None else p
        return Diagnosis(self.flat, self.derivation, t, self.at(t, p)[1], p)


def _moved(flat: Flat, varied: Sequence[Address]) -> list[np.ndarray]:
    """`p` and `y0` with other values of `varied`, so that one that is 0 comes into play."""
    inputs = Inputs(flat)
    values = inputs.fixed.copy()
    for i in map(inputs.position, varied):
        values[i] = values[i] / 2 or (0.1 if i < flat.p.size else flat.y0.max() / 4)
    return np.split(values, [flat.p.size])


def _floats(*values: Scalar) -> list[jax.Array]:
    return [jnp.asarray(value, dtype=float) for value in values]
