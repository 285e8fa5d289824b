"""The kernel's arithmetic, against the most that one core can do."""

import ctypes
import functools

import llvmlite.binding as llvm
import numpy as np

from benchmarks.peers.equations import Equations
from sweep.bench.timing import fastest
from sweep.compiler import Node, downstream, nodes_of, order, substitute
from sweep.engines.options import Solver
from sweep.engines.simd import explicit, rosenbrock
from sweep.models.workloads import FLOOR, Workload
from sweep.outputs import Plan
from sweep.task import Stop

# Enough chains to hide the latency, and few enough for AVX2's sixteen registers.
CHAINS = 12
TURNS = 10**6


def share(workload: Workload, equations: Equations, rtol: float, peak: float) -> dict[str, object]:
    """The kernel alone, held to one method so that every step is the same arithmetic."""
    method = "stiff" if workload.name == "stiff" else "tsit5"
    solver = Solver(engine="simd", method=method, rtol=rtol, atol=rtol * FLOOR)
    names, rows = list(workload.ranges), workload.rows(4096)
    plan = Plan(workload.model, names, workload.outputs, time=workload.time, solver=solver)
    (kernel,) = plan.start(len(rows)).backend.solves
    solve = functools.partial(kernel, rows, plan.batch(Stop()))
    steps, operations = float(solve().steps.mean()), _operations(equations, method)
    rate = len(rows) * steps * operations / fastest(solve) / 1e9
    return {
        "method": method,
        "steps": steps,
        "operations": operations,
        "gigaflops": rate,
        "percent": 100 * rate / peak,
    }


def _operations(equations: Equations, method: str) -> int:
    """The +, -, * and / in one step. Its controller and functions such as cos count for nothing."""
    t, y, graph = equations.t, equations.y, equations.t.graph

    def field(time: Node, state: np.ndarray) -> np.ndarray:
        return substitute(equations.rates, dict(zip([t, *y], [time, *state], strict=True)))

    h, slope = graph.input("h"), graph.inputs("slope", len(y))
    if method == "stiff":
        step = rosenbrock.step(field, t, y, h)
    else:
        step = explicit.step(field, t, y, h, slope)
    moving = downstream(order(nodes_of(step.y, step.error)), [t, h, *y, *slope])
    return sum(node.op in ("add", "sub", "mul", "div") for node in moving)


def gigaflops() -> float:
    """The peak: independent fused multiply-adds and nothing else, at the best vector width."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return max(map(_gigaflops, (2, 4, 8)))


def _gigaflops(width: int) -> float:
    vector, fma = f"<{width} x double>", f"@llvm.fmuladd.v{width}f64"
    chains = range(CHAINS)
    lines = [
        f"declare {vector} {fma}({vector}, {vector}, {vector})",
        "define void @spin(ptr %data, i64 %turns) {",
        "start:",
        *(f"%x{i} = load volatile {vector}, ptr %data, align 8" for i in chains),
        f"%c = load volatile {vector}, ptr %data, align 8",
        "br label %loop",
        "loop:",
        "%left = phi i64 [%turns, %start], [%next, %loop]",
        *(f"%a{i} = phi {vector} [%x{i}, %start], [%b{i}, %loop]" for i in chains),
        *(f"%b{i} = call {vector} {fma}({vector} %c, {vector} %c, {vector} %a{i})" for i in chains),
        "%next = sub i64 %left, 1",
        "%done = icmp eq i64 %next, 0",
        "br i1 %done, label %end, label %loop",
        "end:",
        *(f"store volatile {vector} %b{i}, ptr %data, align 8" for i in chains),
        "ret void }",
    ]
    machine = llvm.Target.from_default_triple().create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=llvm.get_host_cpu_features().flatten()
    )
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly("\n".join(lines)), machine)
    engine.finalize_object()
    signature = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)
    spin = signature(engine.get_function_address("spin"))
    data = (ctypes.c_double * width)(*[1e-9] * width)
    return 2 * width * CHAINS * TURNS / fastest(functools.partial(spin, data, TURNS), 50) / 1e9
