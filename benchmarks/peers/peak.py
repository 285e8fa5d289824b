"""The kernel's arithmetic, against the most that one core can do."""

import ctypes
import functools

import llvmlite.binding as llvm

from sweep.bench.timing import fastest
from sweep.bench.workloads import FLOOR, BenchmarkProblem
from sweep.engines.options import Solver
from sweep.outputs import Plan
from sweep.task import Stop

# Enough chains to hide the latency, and few enough for AVX2's sixteen registers.
CHAINS = 12
TURNS = 10**6


def share(workload: BenchmarkProblem, tuned: dict[str, float], peak: float) -> dict[str, object]:
    """The kernel alone, held to one method so that every step is the same arithmetic."""
    method, rtol = {"stiff": "stiff", "uneven": "tsit5"}.get(workload.name, "auto"), tuned["rtol"]
    solver = Solver(engine="simd", method=method, rtol=rtol, atol=rtol * FLOOR)
    names, rows = list(workload.ranges), workload.rows(max(64, int(tuned["runs"]) // 32))
    plan = Plan(workload.model, names, workload.outputs, time=workload.time, solver=solver)
    (kernel,) = plan.start(len(rows)).backend.solves
    solve = functools.partial(kernel, rows, plan.arguments(Stop()))
    steps, operations = float(solve().steps.mean()), kernel.first.loop.operations
    rate = len(rows) * steps * operations / fastest(solve, 15) / 1e9
    return {
        "method": method,
        "steps": steps,
        "operations": operations,
        "gigaflops": rate,
        "percent": 100 * rate / peak,
    }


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
