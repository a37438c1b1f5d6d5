"""Measure safefilter beside hj-reachability. Run it with nothing else on the machine."""

import argparse
import math
import os
import re
import subprocess
import sys
import tempfile
from dataclasses import replace

import numpy as np
import peak
import speed_cases as cases
import wrapper_cost
from speed_errors import sleepless
from speed_process import WARM_SECONDS, built_in_solver, in_new_process, least_time, measure, timed

import safefilter as sf
from safefilter._native.library import Kernels
from safefilter._native.processor import FLOAT_LANES
from safefilter.precompute._settings import SCHEMES
from safefilter.precompute._solver.estimate import estimate

_LEAST_AGREEMENT = 0.99
_CLEAR_MARGINS = 3
_RACE_SECONDS = 25  # for each solver, and enough for the peer to have several runs of Air3D
# Additions, multiplications and divisions in one node's stage of Air3D, counted from the source:
# WENO5 on a face of each axis, of which one takes over terms from the face before; then three cases
# on each axis; then the Runge-Kutta update.
_AIR3D_FLOPS = (57 + 57 + 42) + 3 * (2 + 3 * 4) + 5


def solves() -> None:
    """Full grids, ours against the peer's."""
    for case in cases.CASES:
        ours, peer = (
            in_new_process(measure, _RACE_SECONDS, s, case)
            for s in (cases.our_solver, cases.peer_solver)
        )
        agreement = np.mean((ours.values <= 0) == (peer.values <= 0))
        print(f"{case}, {ours.values.size:,} nodes, same sign at {agreement:.2%} of them")
        for name, run in (("ours", ours), ("peer", peer)):
            memory = f"{run.memory / 1e6:.0f} MB, {run.memory / run.values.size:.1f} B a node"
            print(f"  {name}: cold {run.cold:.2f} s, warm {run.warm:.3f} s, {memory}")
        ratios = peer.warm / ours.warm, ours.memory / peer.memory
        print(f"  {ratios[0]:.1f}x as fast, in {ratios[1]:.1%} of the memory")
        if agreement < _LEAST_AGREEMENT:
            raise SystemExit("the answers disagree, so the times mean nothing")


def decomposed() -> None:
    """The paper's problems, and the integrator against our own full grid."""
    for name in ("quad_integrator", "bicycle_paper", "bicycle"):
        run = in_new_process(measure, WARM_SECONDS, built_in_solver, name, {})
        print(f"{name}: {run.warm:.3f} s, {run.memory / 1e6:.0f} MB")
    for points in (61, 81):
        parts, whole = (
            least_time(
                built_in_solver("quad_integrator", {"points": points, "max_dim": size, "slices": 2})
            )
            for size in (2, 4)
        )
        print(f"{points} points: {parts:.4f} s against {whole:.1f} s, {whole / parts:.0f}x")


def filtering() -> None:
    """Air3D at uniformly random states, from NumPy arrays to a NumPy array."""
    table, rng = sf.solve("air3d"), np.random.default_rng(0)
    guard = sf.SafetyFilter(table, 0.05, finite_horizon=True)
    low, high = np.array([(axis.low, axis.high) for axis in table.problem.axes]).T
    states, actions = rng.uniform(low, high, (4096, 3)), rng.uniform(-1, 1, (4096, 1))
    values = table.value(states)
    inside, clear = values <= 0, values > _CLEAR_MARGINS * guard.margin
    one, many = (cases.peer_filter(table.values[0][-1], batched) for batched in (False, True))
    agreement = np.mean(many(states, actions)[inside] == guard(states, actions).action[inside])
    print(f"{inside.mean():.0%} of the states are in the tube; same control at {agreement:.1%}")
    print(f"{clear.mean():.0%} are clear of it, by {_CLEAR_MARGINS} margins")
    runs = {}
    for kind, x in (("all", states), ("clear", np.resize(states[clear], states.shape))):
        runs[f"{kind}, one call"] = [
            lambda f=f, x=x: list(map(f, x, actions)) for f in (guard, one)
        ]
        runs[f"{kind}, 4,096 at once"] = [lambda f=f, x=x: f(x, actions) for f in (guard, many)]
    for name, pair in runs.items():
        ours, peer = (
            np.min([[least_time(run, 0.3) for run in pair] for _ in range(8)], axis=0) / 4096
        )
        print(
            f"{name}: {ours * 1e6:.3f} us a state against {peer * 1e6:.3f} us, {peer / ours:.2f}x"
        )


def wrapper() -> None:
    """What the wrapper adds to a step of the bicycle."""
    wrapper_cost.report()


def starting() -> None:
    """New processes, with an empty cache and with a full one."""
    with tempfile.TemporaryDirectory() as folder:

        def run(code: str) -> float:
            command = [sys.executable, "-c", f"import safefilter as sf; {code}"]
            environment = os.environ | {"SAFEFILTER_CACHE": folder}
            return timed(lambda: subprocess.run(command, env=environment, cwd=folder, check=True))

        first, other = "sf.solve('air3d').save('t.h5')", "sf.solve('dubins').save('d.h5')"
        print(f"the first solve ever, of Air3D: {run(first):.2f} s")
        print(f"the first solve of another 3D problem: {run(other):.2f} s")
        once = "sf.SafetyFilter(sf.Table.load('t.h5'), 0.05)([9, 0, 3], [0])"
        print(f"the first filter ever: {run(once):.2f} s")
        again = "sf.SafetyFilter(sf.Table.load('d.h5'), 0.05)([3, 3, 0], [0])"
        print(f"the first filter of another 3D problem: {run(again):.2f} s")
        print(f"loading a table and filtering once: {min(run(once) for _ in range(7)):.2f} s")


def threads() -> None:
    """Two threads over one."""
    problem = cases.problem_of("integrator")
    times = [
        [timed(lambda n=n: sf.solve(problem, slices=2, threads=n)) for n in (1, 2)]
        for _ in range(4)
    ]
    one, two = np.min(times, axis=0)
    print(f"integrator on 41^4: {one:.2f} s against {two:.2f} s, {one / two:.2f}x")


def scaling() -> None:
    """Memory should grow with the nodes, and time with the nodes times the steps."""
    for size, grids in ((4, (41, 55, 73)), (2, (101, 180, 320))):
        for points in grids:
            keywords = {"points": points, "max_dim": size, "slices": 2}
            run = in_new_process(
                measure, WARM_SECONDS, built_in_solver, "quad_integrator", keywords
            )
            nodes, steps = (5 - size) * points**size, estimate("quad_integrator", **keywords).steps
            print(
                f"{size}D, {points} points: {nodes:,} nodes, {steps} steps, {run.warm:.3f} s, "
                f"{run.warm / nodes / steps * 1e9:.1f} ns a node-step, {run.memory / 1e6:.1f} MB"
            )


def kernel() -> None:
    """The inner loops' machine code, and the solver's share of one core's arithmetic peak."""
    from safefilter._native.compiler import compile_module
    from safefilter._native.processor import host_machine
    from safefilter._native.tracer import trace
    from safefilter._runtime.job import Job
    from safefilter._runtime.programs import PREDICTING
    from safefilter._runtime.routines import entries

    problem, emit = cases.problem_of("air3d"), host_machine().emit_assembly
    job, solver = Job(problem), emit(compile_module("safefilter.precompute._solver.kernels"))
    job.add_motion(PREDICTING, problem.unsafe)
    shape = replace(job.shape, subsystems=((0, 1, 2),))
    label = r"^\S*kernels\d+(?:hamiltonian|slopes|stage)\d+(\w+?)B\d\S*:"
    bodies = dict(re.findall(rf"{label}(.*?)^\.Lfunc_end", solver, re.M | re.S))
    bodies["simulate"] = emit(trace(entries.simulate, shape))
    bodies["query"] = emit(trace(entries.query, shape, "nothing"))
    for name, body in bodies.items():
        kinds = re.findall(r"\bv?(?:add|sub|mul|div|min|max|fn?m(?:add|sub)\d+)([ps])[sd]\b", body)
        print(
            f"{name}: {kinds.count('p')} vector and {kinds.count('s')} scalar x86 float operations"
        )

    run, data, rounds = (
        Kernels("peak", release_gil=False).load(),
        np.zeros(FLOAT_LANES, "f4"),
        10**7,
    )
    best = (
        2
        * FLOAT_LANES
        * peak.CHAINS
        * rounds
        / least_time(lambda: run(data.ctypes.data, rounds, 0), 2)
    )
    stages = len(SCHEMES["weno5"].stages) * estimate(problem).steps
    work = _AIR3D_FLOPS * stages * math.prod(a.points for a in problem.axes)
    with sleepless():
        rate = work / least_time(lambda: sf.solve(problem, slices=2, threads=1))
    print(f"Air3D on one thread: {rate / 1e9:.0f} of {best / 1e9:.0f} GFLOP/s, {rate / best:.0%}")


def main() -> None:
    parts = (solves, decomposed, filtering, wrapper, starting, threads, scaling, kernel)
    sections = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    chosen = parser.parse_args().only
    sf.solve("double_integrator").value([0, 0])  # so that the kernels are in the cache
    for name in chosen:
        print(f"\n{sections[name].__doc__}", flush=True)
        sections[name]()


if __name__ == "__main__":
    main()
