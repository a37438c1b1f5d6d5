import copy
import pickle

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator
from small_tables import assert_same_table, braking_problem, braking_table

import safefilter as sf
from safefilter._table.boundary import sample_level

PROBLEM = sf.Problem(
    states={
        "x": {"range": (-1, 2), "points": 7},
        "angle": {"range": (1, 5), "points": 6, "periodic": True},
        "y": {"range": (10, 11), "points": 4},
    },
    dynamics={"x": 0, "angle": 0, "y": 0},
    unsafe="x > 100",
    horizon=3,
)
SUBSYSTEMS = [("y", "x"), ("x", "angle", "y"), ("angle",)]
TIMES = [0, 0.5, 3]


def random_table():
    rng, points = np.random.default_rng(0), {a.name: a.points for a in PROBLEM.axes}
    values = [rng.normal(size=(3, *map(points.get, states))) for states in SUBSYSTEMS]
    return sf.Table(PROBLEM, values, subsystems=SUBSYSTEMS, times=TIMES)


def random_states(count):
    return np.random.default_rng(1).uniform([-1, -9, 10], [2, 9, 11], (count, 3))


def by_scipy(table, states, times):
    columns = dict(zip(PROBLEM.states, PROBLEM.wrap(states).T, strict=True))
    edges, found = {axis.name: axis.edges for axis in PROBLEM.axes}, []
    for names, values in zip(table.subsystems, table.values, strict=True):
        closed = np.pad(values, [(0, 0), *((0, int(n == "angle")) for n in names)], "wrap")
        function = RegularGridInterpolator((TIMES, *map(edges.get, names)), closed.astype(float))
        found.append(function(np.column_stack([times, *map(columns.get, names)])))
    return np.transpose(found)


def test_values_match_scipy_at_any_time_and_across_the_periodic_boundary():
    table, states = random_table(), random_states(1001)
    times = np.random.default_rng(2).choice([0, 0.2, 0.5, 1.7, 3], len(states))
    expected = by_scipy(table, states, times)
    np.testing.assert_allclose(table.subsystem_values(states, times), expected, atol=1e-12)
    np.testing.assert_allclose(table.value(states, times), expected.max(axis=1), atol=1e-12)
    assert [table.value(x, t) for x, t in zip(states[:40], times, strict=False)] == list(
        table.value(states, times)[:40]
    )
    np.testing.assert_array_equal(table.value(states), table.value(states, 3))


@pytest.mark.parametrize("periodic", ["", "ae", "bcd"])
def test_five_axes_match_scipy_whichever_wrap_around(periodic):
    rng, points = np.random.default_rng(0), dict(zip("abcde", (4, 6, 5, 4, 7), strict=True))
    problem = sf.Problem(
        states={
            z: {"range": (0, 1), "points": points[z], "periodic": z in periodic} for z in points
        },
        dynamics=dict.fromkeys(points, 0),
        unsafe="sin(a) > 100",
        horizon=1,
    )
    table = sf.Table(problem, [rng.normal(size=(2, *points.values()))], times=[0, 1])
    closed = np.pad(table.values[0], [(0, 0), *((0, int(z in periodic)) for z in points)], "wrap")
    grid = [0, 1], *(axis.edges for axis in problem.axes)
    function = RegularGridInterpolator(grid, closed.astype(float))
    rows = rng.uniform(1e-6, 1 - 1e-6, (200, 6))
    slopes = [(function(rows + h) - function(rows - h)) / 2e-7 for h in 1e-7 * np.eye(6)[1:]]
    np.testing.assert_allclose(table.value(rows[:, 1:], rows[:, 0]), function(rows), atol=1e-12)
    np.testing.assert_allclose(table.gradient(rows[:, 1:], rows[:, 0]).T, slopes, atol=1e-5)


def test_gradients_match_finite_differences():
    table, states = random_table(), random_states(200)
    steps = 1e-7 * np.eye(3)
    expected = [(table.value(states + h, 1) - table.value(states - h, 1)) / 2e-7 for h in steps]
    np.testing.assert_allclose(table.gradient(states, 1), np.transpose(expected), atol=1e-5)


def test_the_optimal_control_maximises_the_hamiltonian():
    table = sf.solve("air3d", points=21, slices=2)
    states = sample_level(table, 1.0, 500, np.random.default_rng(0))
    (x, y, _), slope = states.T, table.gradient(states)
    switching = slope[:, 0] * y - slope[:, 1] * x - slope[:, 2]
    clear = np.abs(switching) > 0.5
    agree = table.optimal_control(states)[clear, 0] == np.sign(switching[clear])
    assert clear.sum() > 300 and agree.mean() > 0.98  # the rest lie on a face between two cells


@pytest.mark.parametrize("sign", [1, -1])
def test_a_subsystem_with_no_control_leaves_the_choice_to_the_others(sign):
    table = sf.solve("quad_integrator", points=41, dynamics={"z4": f"{sign} * u"})
    states = np.random.default_rng(0).uniform([8, -3, -4, -4], [10, -2, -2, -2], (200, 4))
    states = states[table.subsystem_values(states, 0.3).argmax(axis=1) == 0]
    assert len(states) > 50 and (table.optimal_control(states, 0.3) == sign).all()


def test_no_state_of_the_unsafe_set_is_called_safe():
    table = sf.solve("air3d", points=11, slices=2)
    angles = np.linspace(0, 6.28, 500)
    states = np.column_stack([4.99 * np.cos(angles), 4.99 * np.sin(angles), angles])
    assert (table.subsystem_values(states, 0) > 0).any()
    assert (table.value(states, 0) <= 0).all()


def test_past_an_edge_a_value_may_fall_but_never_rises():
    table = braking_table()
    with pytest.warns(sf.SafeFilterWarning, match=r"x is outside \[-3, 3\]"):
        assert table.value([-9, 0]) == table.value([-3, 0])
    assert table.value([-3, 3], off_grid="ignore") < table.value([-3, 2]) - 1
    with pytest.raises(sf.SafeFilterError, match=r"v = 2.5 \(row 1\)"):
        table.gradient([[0, 0], [0, 2.5]], off_grid="error")


@pytest.mark.parametrize("query", ["value", "gradient", "optimal_control", "subsystem_values"])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, np.nan, 10],), "angle = nan"),
        (([0, np.inf, 10],), "angle = inf"),
        (([[0, 0, 10], [-np.inf, 0, 10]],), r"x = -inf \(row 1\)"),
        (([0, 0],), r"\(3,\) or \(N, 3\), for \[x, angle, y\]"),
        ((np.zeros((2, 2, 3)),), "shape"),
        ((["0", "1", "10"],), "real numbers"),
        (([0, 1j, 10],), "real numbers"),
        (([0, 0, 10], -1), "0 or more"),
        (([0, 0, 10], np.nan), "0 or more"),
        (([0, 0, 10], 3.5), "past the table's horizon"),
        (([0, 0, 10], [1, 2]), "one for each state"),
    ],
)
def test_bad_queries_are_refused(query, arguments, message):
    with pytest.raises(sf.SafeFilterError, match=message):
        getattr(random_table(), query)(*arguments, off_grid="ignore")


def test_empty_batches_and_any_memory_layout_work():
    table, states = braking_table(), np.asfortranarray([[0, 1], [1, 0], [1, 1]], np.float32)
    assert table.value(states).tolist() == [1.5, 1, 0.5]
    assert table.value(states[::-2], np.inf).tolist() == [0.5, 1.5]
    assert table.optimal_control(np.empty((0, 2))).shape == (0, 1)


def test_a_table_cannot_be_changed_and_is_cheap_to_copy():
    given = np.ones((1, 13, 9), np.float32)
    table = sf.Table(braking_problem(), [given], times=[1])
    given[...] = 0
    assert table.value([0, 0]) == 1 and not table.values[0].flags.writeable
    with pytest.raises(AttributeError):
        table.converged = True
    assert copy.deepcopy(table) is table
    assert_same_table(pickle.loads(pickle.dumps(table)), table)


@pytest.mark.parametrize(
    ("values", "keywords", "message"),
    [
        (np.zeros((1, 9, 13)), {}, r"not \(1, 13, 9\)"),
        (np.full((1, 13, 9), np.nan), {}, "NaN"),
        (np.zeros((2, 13, 9)), {"times": [1, 1]}, "increase"),
        (np.zeros((1, 13, 13)), {"subsystems": [("x", "x")]}, "each once"),
        (np.zeros((1, 13)), {"subsystems": [("x",), ("v",)]}, "2 subsystems"),
    ],
)
def test_a_malformed_table_is_refused(values, keywords, message):
    with pytest.raises(sf.SafeFilterError, match=message):
        sf.Table(braking_problem(), [values], **{"times": [1]} | keywords)


def test_the_boundary_of_a_tiny_tube_is_found():
    names = "abcdef"
    problem = sf.Problem(
        states={name: {"range": (-1, 1), "points": 41} for name in names},
        dynamics=dict.fromkeys(names, 0),
        unsafe="a > 9",
        horizon=1,
    )
    values = [np.abs(axis.nodes)[None] - 0.05 for axis in problem.axes]
    table = sf.Table(problem, values, subsystems=[(name,) for name in names], times=[1])
    states = sample_level(table, 0.0, 50, np.random.default_rng(0))
    np.testing.assert_allclose(np.abs(states).max(axis=1), np.full(50, 0.05), atol=1e-6)
