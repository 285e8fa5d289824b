"""Exact stochastic runs of an SIR of 1,000 people, beside Numba, rebop and libRoadRunner.

Each tool gives the final size of its replicates, on one core. Their means must agree with the
exact one, which a recursion over the chain of jumps gives.
"""

import functools
import sys
import time
from collections.abc import Callable

import libsbml
import numba
import numpy as np
import rebop
import roadrunner

import sweep
from benchmarks import records

PEOPLE, INFECTED, BETA, GAMMA, END = 1000, 10, 0.6, 0.3, 1000.0
# From a number of replicates to their final sizes.
Tool = Callable[[int], np.ndarray]


def with_sweep() -> Tool:
    model = sweep.Model(
        None,
        flows={"S -> I": "beta*S*I/N", "I -> R": "gamma*I"},
        initial={"S": PEOPLE - INFECTED, "I": INFECTED, "R": 0},
        parameters={"beta": BETA, "gamma": GAMMA, "N": PEOPLE},
    )

    def sizes(count: int) -> np.ndarray:
        options = {"time": END, "threads": 1, "progress": False}
        table = {"replicates": count}
        return sweep.run(model, None, {"R": "final(R)"}, stochastic=table, **options)["R"].values

    return sizes


@numba.njit(fastmath=True, error_model="numpy")
def _loop(random: np.random.Generator, beta: float, gamma: float, count: int) -> np.ndarray:
    """Tuned: a quick generator, the ziggurat for waiting times, and no branch on the flow."""
    sizes = np.empty(count)
    for k in range(count):
        s, i, t = float(PEOPLE - INFECTED), float(INFECTED), 0.0
        while i > 0:
            infection = beta * s * i
            total = infection + gamma * i
            t += random.standard_exponential() / total
            if t > END:
                break
            is_infection = random.random() * total < infection
            s -= is_infection
            i += 2 * is_infection - 1
        sizes[k] = PEOPLE - s - i
    return sizes


def with_numba() -> Tool:
    return functools.partial(_loop, np.random.Generator(np.random.SFC64(0)), BETA / PEOPLE, GAMMA)


def with_rebop() -> Tool:
    system = rebop.Gillespie()
    system.add_reaction(BETA / PEOPLE, ["S", "I"], ["I", "I"])
    system.add_reaction(GAMMA, ["I"], ["R"])
    # Its `run` spends far longer on making a Dataset than on the jumps, so that is bypassed.
    core, seeds = system.gillespie, iter(range(2**32))
    core.set_init({"S": PEOPLE - INFECTED, "I": INFECTED})

    def one() -> float:
        return core.run(END, 1, params={}, seed=next(seeds), sparse=None, var_names=["R"])[1]["R"][
            -1
        ]

    return lambda count: np.array([one() for _ in range(count)])


def with_roadrunner() -> Tool:
    document = libsbml.SBMLDocument(3, 2)
    model = document.createModel()
    home = model.createCompartment()
    home.initDefaults(), home.setId("home"), home.setSize(1)
    for name, amount in ("S", PEOPLE - INFECTED), ("I", INFECTED), ("R", 0):
        species = model.createSpecies()
        species.initDefaults(), species.setId(name), species.setCompartment("home")
        species.setInitialAmount(amount), species.setHasOnlySubstanceUnits(True)
    for source, target, rate in ("S", "I", f"{BETA / PEOPLE}*S*I"), ("I", "R", f"{GAMMA}*I"):
        reaction = model.createReaction()
        reaction.setId(source + target), reaction.setReversible(False)
        (
            reaction.addReactant(model.getSpecies(source)),
            reaction.addProduct(model.getSpecies(target)),
        )
        reaction.createKineticLaw().setMath(libsbml.parseL3Formula(rate))
    runner = roadrunner.RoadRunner(libsbml.writeSBMLToString(document))
    runner.setIntegrator("gillespie")
    runner.integrator.variable_step_size, runner.integrator.seed = False, 1
    runner.timeCourseSelections = ["R"]

    def one() -> float:
        runner.reset()
        return runner.simulate(0, END, 2)[-1, 0]

    return lambda count: np.array([one() for _ in range(count)])


def exact_mean() -> float:
    """The mean final size. `chances[i]` is that of ever having `s` susceptible and i infected."""
    chances, mean = np.zeros(PEOPLE + 2), 0.0
    chances[INFECTED] = 1
    for s in range(PEOPLE - INFECTED, -1, -1):
        infects = BETA * s / (BETA * s + GAMMA * PEOPLE)
        for i in range(PEOPLE - s, 0, -1):
            chances[i - 1] += chances[i] * (1 - infects)
        mean += chances[0] * (PEOPLE - s)
        chances = np.concatenate([[0, 0], infects * chances[1:-1]])
    return mean


def main() -> int:
    scale = 0.02 if records.options(__doc__).parse_args().quick else 1
    tools = {
        "sweep": (with_sweep(), 50_000),
        "Numba": (with_numba(), 20_000),
        "rebop": (with_rebop(), 10_000),
        "libRoadRunner": (with_roadrunner(), 1000),
    }
    seconds, sizes, exact = dict.fromkeys(tools, np.inf), {}, exact_mean()
    # In turns, so that a busy moment does not fall on one tool. The first turn compiles.
    for _ in range(4):
        for name, (tool, count) in tools.items():
            began, sizes[name] = time.process_time(), tool(int(count * scale))
            seconds[name] = min(seconds[name], (time.process_time() - began) / len(sizes[name]))
    errors = {name: (x.mean() - exact) / (x.std() / len(x) ** 0.5) for name, x in sizes.items()}
    print(f"R0 = {BETA / GAMMA:g}, {INFECTED} infected at first; the exact mean is {exact:.2f}.\n")
    rows = [
        [name, 1e6 * seconds[name], f"{sizes[name].mean():.2f}", errors[name]] for name in tools
    ]
    records.print_table(["tool", "µs a run", "mean final size", "standard errors off"], rows)
    limits = {"Numba": (2.5, 5), "rebop": (None, None), "libRoadRunner": (None, None)}
    targets = [
        records.target(f"exact stochastic SIR against {name}", seconds[name] / seconds["sweep"], *x)
        for name, x in limits.items()
    ]
    records.print_targets(targets)
    records.save("stochastic", {"seconds": seconds, "errors": errors, "targets": targets})
    return int(abs(errors["sweep"]) > 4.5)


if __name__ == "__main__":
    sys.exit(main())
