import warnings

import pytest
from exact_solutions import half_space_chain
from random_systems import random_problem, solve_quietly

import safefilter as sf
from safefilter.precompute._decomposition.graph import DependencyGraph
from safefilter.precompute._decomposition.subsystems import decompose
from safefilter.precompute._verify.verify import tube_volume

pytestmark = pytest.mark.filterwarnings("error::safefilter.SafeFilterWarning")

TWO_MASSES = {"x": "vx", "vx": "u", "y": "vy", "vy": "w"}
CAR = {"x": "v * cos(th)", "y": "v * sin(th)", "th": "om", "v": "u", "om": "w"}
QUADROTOR = {
    "x": "vx", "z": "vz", "vx": "-u * sin(th)", "vz": "u * cos(th) - 1", "th": "om", "om": "w",
}  # fmt: skip


def system(dynamics, unsafe, **decomposition):
    return sf.Problem(
        states={name: {"range": (-5, 5), "points": 11} for name in dynamics},
        controls={"u": (-1, 1), "w": (-1, 1)},
        dynamics=dynamics,
        unsafe=unsafe,
        horizon=1,
        **decomposition,
    )


def two_masses(unsafe, **decomposition):
    """They draw on one supply, so a union of their states is not solved apart."""
    return sf.Problem(
        states={name: {"range": (-5, 5), "points": 11} for name in TWO_MASSES},
        controls={"thrust": {"ball": ["u", "w"], "radius": 1}},
        dynamics=TWO_MASSES,
        unsafe=unsafe,
        horizon=1,
        **decomposition,
    )


def chosen(problem):
    return {" ".join(subsystem.states) for subsystem in decompose(problem)}


def quietly(problem):
    with warnings.catch_warnings(action="ignore", category=sf.SafeFilterWarning):
        return decompose(problem)


def integrator(*subsystems):
    return sf.Problem.load("quad_integrator").replace(subsystems=[s.split() for s in subsystems])


def test_graph_follows_definitions_and_leaves_out_inputs_and_self_loops():
    assert DependencyGraph(sf.Problem.load("bicycle")).uses == {
        "X": ("psi", "vx", "vy"),
        "Y": ("psi", "vx", "vy"),
        "psi": ("omega",),
        "vx": ("vy", "omega"),
        "vy": ("vx", "omega"),
        "omega": ("vx", "vy"),
    }


def test_integrator_gets_the_papers_three_subsystems():
    assert [(s.states, s.sources) for s in decompose(sf.Problem.load("quad_integrator"))] == [
        (("z1", "z2"), {"z3": (1,)}),
        (("z2", "z3"), {"z4": (2,)}),
        (("z3", "z4"), {}),
    ]


@pytest.mark.parametrize("name", ["bicycle", "bicycle_paper"])
def test_bicycle_takes_missing_states_from_every_chained_holder(name):
    subsystems = decompose(sf.Problem.load(name))
    assert subsystems[0].sources == {"psi": (2,), "omega": (4,)}
    assert subsystems[2].sources == {"vx": (0,), "vy": (0,), "omega": (5,)}
    assert subsystems[5].sources == {"vx": (4,), "vy": (4,)}


def test_without_a_decomposition_the_full_grid_is_the_one_subsystem():
    assert chosen(system(TWO_MASSES, "x < 0")) == {"x vx y vy"}


def test_states_that_cannot_reach_the_target_are_left_out():
    assert chosen(system(TWO_MASSES, "x < 0", max_dim=4)) == {"x vx"}


@pytest.mark.parametrize("unsafe", ["x < 0 and y < 0", "x**2 + y**2 < 1", "not (x > 0 or y > 0)"])
def test_self_contained_subsystems_are_chosen_where_they_fit(unsafe):
    assert chosen(system(TWO_MASSES, unsafe, max_dim=3)) == {"x vx", "y vy"}
    assert chosen(system(CAR, unsafe, max_dim=4)) == {"x th v om", "y th v om"}


def test_obstacle_bicycle_gets_its_two_self_contained_subsystems():
    problem = sf.Problem.load("bicycle").replace(unsafe="abs(X) < 3 and abs(Y) < 2", max_dim=5)
    assert chosen(problem) == {"X psi vx vy omega", "Y psi vx vy omega"}


def test_self_contained_subsystems_are_joined_as_the_target_joins_them():
    masses = {name: rate for p in "abcd" for name, rate in ((p, f"v{p}"), (f"v{p}", "u"))}
    problem = system(masses, "a**2 + c**2 < 1 and b**2 + d**2 < 1", max_dim=4)
    assert chosen(problem) == {"a va c vc", "b vb d vd"}


def test_the_stronger_dependency_is_kept():
    dynamics = {"x": "0.01 * a + b", "a": "u", "b": "w", "c": "x"}
    assert "x b c" in chosen(system(dynamics, "c < 0", max_dim=3))


def test_car_with_a_position_target_bounds_every_missing_state_in_three_dimensions():
    problem = system(CAR, "abs(x) < 1 and abs(y) < 1", max_dim=3)
    assert chosen(problem) == {"x th v", "y th v", "x th om", "y th om"}


def test_a_state_that_nothing_bounds_is_named_with_the_max_dim_that_helps():
    problem = system(QUADROTOR, "abs(x) < 1 and abs(z) < 1", max_dim=3)
    with pytest.warns(sf.SafeFilterWarning, match=r"worst of om .* max_dim=4"):
        assert chosen(problem) == {"x vx th", "z vz th"}
    assert chosen(problem.replace(max_dim=4)) == {"x vx th om", "z vz th om"}


def test_a_listed_subsystem_without_the_target_is_named_and_is_no_source():
    listed = [["x", "vx", "th"], ["z", "vz", "th"], ["th", "om"]]
    with pytest.warns(sf.SafeFilterWarning, match=r"no boundary in \(th, om\)"):
        subsystems = decompose(system(QUADROTOR, "x < 0 and z < 0", subsystems=listed))
    assert subsystems[0].sources == {"om": ()}


@pytest.mark.parametrize("unsafe", ["x > 4 or y > 4", "x + y < 0", "not x**2 + y**2 < 9"])
def test_a_target_that_covers_every_projection_is_refused(unsafe):
    with pytest.raises(sf.SafeFilterError, match=r"no boundary in any subsystem.*max_dim=4"):
        decompose(two_masses(unsafe, subsystems=[["x", "vx"], ["y", "vy"]]))
    with pytest.raises(sf.SafeFilterError, match=r"no boundary in any subsystem.*max_dim=4"):
        decompose(two_masses(unsafe, max_dim=1))


def test_one_clear_node_is_enough_not_to_be_refused():
    problem = two_masses("abs(x - 1) > 0.001 or abs(y) < 1", max_dim=2)
    fine = problem.replace(points={"x": 5001}, subsystems=[["x", "vx"], ["y", "vy"]])
    with pytest.raises(sf.SafeFilterError):  # each x is unsafe at some y
        decompose(fine)
    with pytest.warns(sf.SafeFilterWarning):
        assert decompose(fine.replace(unsafe="abs(x - 1) > 0.001 + 0.0001 * y"))


def test_the_states_of_a_union_are_kept_together():
    chain = {"a": "b", "b": "c", "c": "e", "e": "u"}
    with pytest.warns(sf.SafeFilterWarning, match="swallow the grid.*max_dim=4"):
        assert chosen(system(chain, "a > 4 or c > 4", max_dim=3)) == {"a b c", "a c e"}


def test_a_decomposition_that_is_said_to_swallow_the_grid_does():
    problem = two_masses("x > 4 or y > 4", max_dim=3).replace(horizon=4)
    with pytest.warns(sf.SafeFilterWarning) as caught:
        assert tube_volume(sf.solve(problem)) == 1
    assert "may swallow the grid. Use max_dim=4" in str(caught[0].message)
    assert tube_volume(sf.solve(problem, max_dim=4)) < 0.7


def test_a_state_left_out_of_every_listed_subsystem_ranges_freely_without_a_warning():
    (only,) = decompose(system(QUADROTOR, "z < 0", subsystems=[["z", "vz", "th"]]))
    assert only.sources == {"om": ()}


def test_the_papers_bicycle_subsystems_are_warned_of_for_a_target_on_position_only():
    with pytest.warns(sf.SafeFilterWarning, match=r"\(psi, omega\).*better max_dim=5"):
        decompose(sf.Problem.load("bicycle").replace(unsafe="abs(X) < 3 and abs(Y) < 2"))


def test_a_state_that_a_control_drives_is_kept_before_one_that_it_does_not():
    assert {"X vx vy", "Y vx vy"} <= chosen(sf.Problem.load("bicycle_obstacle").replace(max_dim=3))


def test_a_long_chain_gets_overlapping_windows():
    windows = {f"z{i} z{i + 1} z{i + 2}" for i in range(1, 19)}
    assert chosen(half_space_chain(20, max_dim=3)) == windows


@pytest.mark.parametrize("seed", range(12))
def test_each_choice_lies_inside_the_next_and_is_accepted_as_a_list(seed):
    problem = random_problem(seed) if seed else sf.Problem.load("bicycle")
    smaller = []
    for max_dim in range(2, len(problem.states) + 1):
        subsystems = quietly(problem.replace(max_dim=max_dim))
        parts = [set(subsystem.states) for subsystem in subsystems]
        assert all(len(part) <= max_dim and part & problem.unsafe.variables for part in parts)
        assert all(any(old <= new for new in parts) for old in smaller)
        assert quietly(problem.replace(subsystems=[s.states for s in subsystems])) == subsystems
        smaller = parts


def test_a_larger_max_dim_gives_a_tighter_tube():
    tables = [solve_quietly("quad_integrator", points=21, max_dim=size) for size in (1, 2, 3, 4)]
    volumes = [tube_volume(table) for table in tables]
    assert volumes[0] > volumes[1] > volumes[2] > volumes[3]


@pytest.mark.parametrize(
    ("subsystems", "message"),
    [
        (["z1 z2", "z3 z4"], r"\(z1, z2\) is not chained: it needs z3"),
        (["z1 z3", "z2 z3", "z3 z4"], r"\(z1, z3\) is not connected: z1"),
        (["z2 z3", "z3 z4"], "none holds z1"),
        (["z1 z2", "z2 z3", "z3 z2", "z3 z4"], "twice"),
    ],
)
def test_listed_subsystems_must_keep_the_papers_rules(subsystems, message):
    with pytest.raises(sf.SafeFilterError, match=message):
        decompose(integrator(*subsystems))


def test_decoupled_subsystems_need_not_be_chained_or_connected():
    unsafe = "x < 0 and y < 0"
    for listed in ([["x", "vx"], ["y", "vy"]], [["x", "vx", "y", "vy"]]):
        assert len(decompose(system(TWO_MASSES, unsafe, subsystems=listed))) == len(listed)
