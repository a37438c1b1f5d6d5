"""Arrays from other solvers become tables, unless they plainly do not belong to the problem."""

import numpy as np
import pytest
from small_tables import WALL, braking_problem, braking_values

import safefilter as sf

pytestmark = pytest.mark.filterwarnings("error::safefilter.SafeFilterWarning")

PROBLEM = braking_problem((61, 41))
SQUARE = braking_problem((41, 41))
TIMES = np.linspace(0, 2, 5)
VALUES = braking_values(PROBLEM, TIMES)
TIME_LAST = np.moveaxis(VALUES[::-1], 0, -1)


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (VALUES, {"times": -TIMES}),
        (VALUES[::-1].astype(float), {"times": TIMES[::-1]}),
        (VALUES.tolist(), {"times": TIMES, "nodes": [axis.nodes for axis in PROBLEM.axes]}),
        (VALUES.swapaxes(1, 2), {"times": TIMES, "states": ["v", "x"]}),
        (TIME_LAST, {"times": TIMES, "layout": "optimized_dp"}),
    ],
)
def test_each_layout_gives_the_same_table(values, options):
    table = sf.Table.from_array(PROBLEM, values, **options)
    np.testing.assert_array_equal(table.values[0], VALUES)
    np.testing.assert_array_equal(table.times, TIMES)
    assert table.value([0, 2], time_to_go=1) == pytest.approx(WALL - 1.5)
    assert not table.converged


def test_slices_that_optimized_dp_left_empty_on_converging_take_the_final_values():
    tau = np.linspace(0, 4, 9)
    array = np.zeros((61, 41, 9))
    array[..., -4:], array[..., 0] = TIME_LAST[..., 1:], VALUES[-1]
    table = sf.Table.from_array(PROBLEM, array, times=tau, layout="optimized_dp", converged=True)
    np.testing.assert_array_equal(table.values[0], braking_values(PROBLEM, tau))
    assert not array[..., 1:-4].any()


@pytest.mark.parametrize("options", [{}, {"times": -2}, {"times": TIMES}])
def test_a_single_slice_holds_for_every_shorter_time(options):
    values = VALUES[-1].copy()
    table = sf.Table.from_array(PROBLEM, values, **options)
    values[:] = 9
    assert table.horizon == 2
    assert table.value([-1, 2]) == table.value([-1, 2], time_to_go=0.5) == pytest.approx(1)


def test_an_imported_table_is_saved_and_keeps_a_cart_off_the_wall(tmp_path):
    sf.Table.from_array(PROBLEM, VALUES[-1], converged=True).save(tmp_path / "table.h5")
    guard = sf.SafetyFilter(tmp_path / "table.h5", dt=0.05)
    x, v, farthest = -1.0, 0.0, -1.0
    for _ in range(200):
        (a,) = guard([x, v], [1.0]).action
        x, v = x + v * 0.05 + a * 0.05**2 / 2, v + a * 0.05
        farthest = max(farthest, x)
    assert WALL - 0.5 < farthest < WALL


@pytest.mark.parametrize(
    ("values", "options", "cause"),
    [
        (-VALUES[-1], {}, "pass -values"),
        (VALUES[-1] + 0.5, {}, "nodes in the unsafe set safe"),
        (VALUES[-1, ::-1], {}, "nodes in the unsafe set safe"),
        (VALUES[-1].T, {}, "Pass `states`"),
        (VALUES[-1, 1:], {}, r"shape \(60, 41\), but the grid is \(x: 61, v: 41\)"),
        (VALUES[-1, 0], {}, "shape"),
        (VALUES[-1] > 0, {}, "real numbers, not bool"),
        (np.where(VALUES[-1] > 4, np.nan, VALUES[-1]), {}, "NaN"),
        (VALUES[-1].astype(float) * 1e300, {}, "infinite"),
        ([[1.0], [1.0, 2.0]], {}, "not an array"),
        (VALUES, {}, "`times`"),
        (VALUES, {"times": TIMES[1:]}, "4 times"),
        (VALUES, {"times": TIMES - 1}, "one side of zero"),
        (VALUES, {"times": [0, 1, 1, 2, 3]}, "distinct"),
        (VALUES[::-1], {"times": TIMES}, "rise with the time to go"),
        (VALUES, {"times": TIMES, "layout": "optimized_dp"}, "layout='hj_reachability'"),
        (TIME_LAST, {"times": TIMES}, "layout='optimized_dp'"),
        (VALUES[-1], {"layout": "optimised_dp"}, "Did you mean 'optimized_dp'"),
        (VALUES[-1], {"states": ["x", "x"]}, "each of x, v once"),
        (VALUES[-1], {"nodes": [np.linspace(-3, 3, 61)]}, "one vector for each"),
        (
            VALUES[-1],
            {"nodes": [np.linspace(-3, 3, 61), np.linspace(-1, 1, 41)]},
            "v has 41 nodes from -1 to 1, but the problem's has 41 nodes from -2 to 2",
        ),
    ],
)
def test_an_array_that_does_not_belong_is_refused(values, options, cause):
    with pytest.raises(sf.SafeFilterError, match=cause):
        sf.Table.from_array(PROBLEM, values, **options)


def test_a_transposed_array_is_caught_on_a_square_grid():
    with pytest.raises(sf.SafeFilterError, match="axes for x and v are swapped"):
        sf.Table.from_array(SQUARE, braking_values(SQUARE, 2)[0].T)


def test_a_periodic_axis_with_its_upper_end_is_explained():
    with pytest.raises(sf.SafeFilterError, match="leaves out its upper end"):
        sf.Table.from_array(sf.Problem.load("air3d"), np.zeros((51, 40, 51)))


@pytest.mark.parametrize(("values", "converged"), [(VALUES[-1, :, ::-1], False), (VALUES[1], True)])
def test_a_tube_that_the_dynamics_contradict_is_warned_of(values, converged):
    with pytest.warns(sf.SafeFilterWarning, match="dynamics contradict") as caught:
        sf.Table.from_array(PROBLEM, values, converged=converged)
    assert caught[0].filename == __file__


@pytest.mark.slow
def test_what_hj_reachability_returns_is_taken_as_it_is():
    hj = pytest.importorskip("hj_reachability")
    problem = sf.Problem.load("air3d").replace(points=21, ranges={"x": (-15, 15), "y": (-15, 15)})
    grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(
        hj.sets.Box(np.array([-15, -15, 0]), np.array([15, 15, 2 * np.pi])),
        (21, 21, 21),
        periodic_dims=2,
    )
    settings = hj.SolverSettings.with_accuracy(
        "low", hamiltonian_postprocessor=hj.solver.backwards_reachable_tube
    )
    times = np.linspace(0, -2, 3)
    target = np.linalg.norm(grid.states[..., :2], axis=-1) - 5
    values = hj.solve(settings, hj.systems.Air3d(), grid, times, target, progress_bar=False)

    table = sf.Table.from_array(problem, values, times=times, nodes=grid.coordinate_vectors)
    for state in np.array(
        [[8, 1, 3], [6.5, -4, 2], [-2, 7, 6.2]]
    ):  # The last is on the periodic boundary.
        for time, expected in zip(times, values, strict=True):
            theirs = float(grid.interpolate(expected, state))
            assert table.value(state, time_to_go=-time) == pytest.approx(theirs, abs=1e-4)

    # The target is symmetric, so only the dynamics can tell that these are wrong.
    final = np.asarray(values[-1])
    for wrong in (final.swapaxes(0, 1), np.roll(final, 10, axis=2)):
        with pytest.warns(sf.SafeFilterWarning, match="dynamics contradict"):
            sf.Table.from_array(problem, wrong, times=times)


def test_an_unsafe_set_that_is_empty_on_the_grid_is_refused_and_a_thin_one_is_not():
    values = np.ones_like(VALUES[-1])
    with pytest.raises(sf.SafeFilterError, match="empty on the grid"):
        sf.Table.from_array(PROBLEM.replace(unsafe="x > 3.01"), values)
    assert sf.Table.from_array(PROBLEM.replace(unsafe="2.04 < x < 2.05"), values)
