"""Small random systems, targets and decompositions, and checks of their tables."""

import warnings

import numpy as np
from exact_solutions import grid_nodes

import safefilter as sf
from safefilter._problem.motion import runge_kutta_step
from safefilter.precompute._verify.adversary import extremes

HORIZON = 0.6
# No rate exceeds 3 on the grid [-4, 4], so no path from within this of the origin leaves it.
INNER = 4 - 3 * HORIZON

_COUPLINGS = (
    "{a} / 4", "sin({a})", "tanh({a})", "cos(2 * {a})", "{a} * {b} / 16", "abs({a}) / 4",
    "{a} * cos({b}) / 4", "exp(-4 * {a}**2)", "clip({a}, -1, 0.5)", "min({a}, {b}) / 4",
)  # fmt: skip
_AFFINE = ("{u}", "{u} * cos({a})", "{u} * {a} / 4")
_CURVED = ("sin(3 * {u})", "({u}**2 - 0.5)")
_TURN = 'range = ["-pi", "pi"], periodic = true'


def random_problem(seed, controlled=True):
    """Three or four states, the last periodic at times, with subsystems listed or chosen."""
    rng = np.random.default_rng(seed)
    names = ["p", "q", "r", "s"][: rng.integers(3, 5)]
    periodic = rng.random() < 0.3
    # An angle enters through a periodic function, so the dynamics do not jump where it wraps.
    terms = {z: f"(3 * sin({z}))" if periodic and z == names[-1] else z for z in names}

    def term(forms, a, scale, u=""):
        form = rng.choice(forms).format(a=terms[a], b=terms[rng.choice(names)], u=u)
        return f"{rng.choice([-1, 1]) * scale * rng.uniform(0.5, 1):.2f} * {form}"

    # One input at most enters non-affinely: with more, the full grid takes minutes.
    curved, used, lines = rng.choice(["u", "d", "none"]), set(), []

    def input_term(inputs, scale):
        used.add(u := rng.choice(inputs))
        return term(_CURVED if u == curved else _AFFINE, rng.choice(names), scale, u)

    for i, name in enumerate(names):
        parts = [term(_COUPLINGS, names[(i + 1) % len(names)], 1.7)]
        if controlled and (rng.random() < 0.4 or name == names[-1]):
            parts.append(input_term(["u", "w"], 0.9))
        if rng.random() < 0.4:
            parts.append(input_term(["d", "e"], 0.4))
        axis = _TURN if terms[name] != name else "range = [-4, 4]"
        lines.append(f"states.{name} = {{ {axis}, points = {41 if len(names) == 3 else 25} }}")
        lines.append(f'dynamics.{name} = "{" + ".join(parts)}"')
    if used >= {"d", "e"} and curved != "d":
        lines.append('disturbances.gust = { ball = ["d", "e"], radius = 1 }')
    else:
        lines += [f"disturbances.{d} = [-0.5, 1]" for d in "de" if d in used]
    if rng.random() < 0.5:
        lines.append(f"max_dim = {rng.integers(2, len(names))}")
    else:
        width = rng.integers(2, len(names))
        ring = [[(names * 2)[i + k] for k in range(width)] for i in range(len(names))]
        lines.append(f"subsystems = {ring[: len(names) - rng.integers(2)]}")
    return sf.Problem.from_toml(
        "\n".join([
            f'name = "random{seed}"', f'unsafe = "{_target(rng, names)}"',
            f"horizon = {HORIZON}", "controls.u = [-1, 1]", "controls.w = [-1, 0.5]", *lines,
        ])
    )  # fmt: skip


def _target(rng, names):
    """An intersection of slabs, half-spaces, balls and unions, with slopes of at most 1."""

    def bound(z):
        centre, half = rng.uniform(-1, 1), rng.uniform(0.3, 1.5)
        slab = f"{centre - half:.2f} < {z} < {centre + half:.2f}"
        return rng.choice([slab, slab, f"{z} < {centre:.2f}", f"{z} > {centre:.2f}"])

    a, b = names[:2]
    first = rng.choice([
        f"{bound(a)} and {bound(b)}",
        f"sqrt({a}**2 + {b}**2) < {rng.uniform(0.5, 1.5):.2f}",
        f"0.8 * {a} - 0.6 * {b} < {rng.uniform(-1, 0):.2f}",
        f"({bound(a)} or {bound(b)})",
        f"not sqrt({a}**2 + {b}**2) < {rng.uniform(1.5, 2):.2f}",
    ])  # fmt: skip
    return " and ".join([first, *(bound(z) for z in names[2:] if rng.random() < 0.8)])


def solve_quietly(problem, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sf.SafeFilterWarning)  # many of these are loose
        return sf.solve(problem, **settings)


def _inner_nodes(problem):
    nodes = grid_nodes(problem)
    bounded = [not axis.periodic for axis in problem.axes]
    return nodes[(np.abs(nodes[:, bounded]) <= INNER).all(axis=1)]


def excess_over_full_grid(problem, **settings):
    """The most, in cells, by which the decomposed value exceeds the full-grid one."""
    nodes = _inner_nodes(problem)
    full = solve_quietly(problem.replace(subsystems=[problem.states]), slices=2)
    excess = solve_quietly(problem, slices=2, **settings).value(nodes) - full.value(nodes)
    return excess.max() / problem.axes[0].spacing


def excess_over_paths(problem, count=3000, **settings):
    """Likewise over the least level on simulated paths, which bounds an uncontrolled value."""
    rng = np.random.default_rng(0)
    starts = rng.choice(_inner_nodes(problem), count)
    disturbances = extremes(problem.disturbances, rng, count)
    disturbances[::2] = problem.disturbances.sample(rng, count)[::2]
    states, lowest, idle = starts, problem.level(starts), np.zeros((count, 2))
    for _ in range(30):
        states = runge_kutta_step(problem, states, idle, disturbances, HORIZON / 30)
        lowest = np.minimum(lowest, problem.level(states))
    excess = solve_quietly(problem, slices=2, **settings).value(starts) - lowest
    return excess.max() / problem.axes[0].spacing
