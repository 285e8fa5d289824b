"""Why a run has no result. The numbers are part of the file format."""

import enum


class Status(enum.IntFlag):
    """The bit flags in a result's `status`; 0 is a good run."""

    NOT_COMPUTED = 1
    NOT_FINITE = 2
    STEP_LIMIT = 4
    STEP_TOO_SMALL = 8
    UNDEFINED_OUTPUT = 16
    NO_DISEASE_FREE_STATE = 32
    DISEASE_FREE_UNSTABLE = 64
    INFECTION_WITHOUT_INFECTED = 128
    NEGATIVE_NEW_INFECTIONS = 256
    INVALID_TRANSITIONS = 512
    R0_UNREACHABLE = 1024
    NO_EQUILIBRIUM = 2048
    NOT_CONVERGED = 4096
    TOO_MANY_JUMPS = 8192
    BELOW_ZERO = 16384
    ENDLESS_EVENTS = 32768


# What each flag means, and what to try.
EXPLANATIONS: dict[Status, tuple[str, str]] = {
    Status.NOT_COMPUTED: ("not computed yet", "Run the same command again to resume."),
    Status.NOT_FINITE: (
        "the model gave NaN or infinity",
        "Look for a division by zero, or a root or logarithm of a negative number.",
    ),
    Status.STEP_LIMIT: (
        "the solver reached its step limit",
        'Raise max_steps, loosen rtol, or use method "stiff".',
    ),
    Status.STEP_TOO_SMALL: (
        "the step size shrank to nothing",
        "The solution probably blows up: check the signs in the equations, or shorten the time. "
        "If a state first sinks below atol, lower atol.",
    ),
    Status.UNDEFINED_OUTPUT: (
        "an output's formula has no finite value",
        "Look for a division by zero in it, a time outside the run, or a derivative where there "
        "is none, as where two switches coincide. periodic_R0() needs a model with that period, "
        "and extinction_probability() whole numbers of infected.",
    ),
    Status.NO_DISEASE_FREE_STATE: (
        "no disease-free steady state was found",
        "Check that the population neither dies out nor grows for ever, or declare disease_free.",
    ),
    Status.DISEASE_FREE_UNSTABLE: (
        "the disease-free state is unstable even without infection, so R0 is no threshold",
        "Check the births and deaths, or declare disease_free.",
    ),
    Status.INFECTION_WITHOUT_INFECTED: (
        "infections arise with nobody infected, so there is no disease-free state",
        "Set imported infections to 0, and check the list of infected states.",
    ),
    Status.NEGATIVE_NEW_INFECTIONS: (
        "the matrix F of new infections has a negative entry",
        "Check new_infections and the signs of the parameters.",
    ),
    Status.INVALID_TRANSITIONS: (
        "the matrix V of transitions is not a non-singular M-matrix",
        "Every infected state needs a way out, and new_infections must hold all growth.",
    ),
    Status.R0_UNREACHABLE: (
        "no value of the chosen parameter gives this R0",
        "Narrow the range of R0, or solve for another parameter.",
    ),
    Status.NO_EQUILIBRIUM: (
        "the run settles on no stable equilibrium",
        "It may cycle or grow for ever: look at it with simulate.",
    ),
    Status.NOT_CONVERGED: (
        "the optimal control or the fit did not converge",
        "For a control, raise the iteration limit or steps, or try the other method. A fit has its "
        "own notes.",
    ),
    Status.TOO_MANY_JUMPS: (
        "the replicate had more jumps than max_steps",
        'For so large a population, write method = "leap" and a step under [stochastic]. '
        "Or raise max_steps.",
    ),
    Status.BELOW_ZERO: (
        "a flow's rate was negative, or an event made a count so",
        "Write a flow that can run backwards as two flows, and limit an event with min().",
    ),
    Status.ENDLESS_EVENTS: (
        "events fire without end",
        "Look for events that undo each other, or an every that is not positive. Start a measure "
        "above one level, and lift it below a lower one.",
    ),
}


def explain(status: int) -> str:
    """The causes and cures of the flags in `status`, as sentences."""
    return " ".join(
        f"{cause[0].upper()}{cause[1:]}. {cure}"
        for flag, (cause, cure) in EXPLANATIONS.items()
        if int(status) & flag
    )
