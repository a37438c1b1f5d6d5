"""SafetyWrapper: adapters, modes, and what it tells a learner."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from wall_cart import DT, WALL, WallCart, cart_table, drive, filtered_cart, push

import safefilter as sf

pytestmark = pytest.mark.filterwarnings("error::safefilter.SafeFilterWarning")
UNIT = Box(-1, 1, (1,), np.float32)


@pytest.mark.parametrize("mode", ["switch", "nearest"])
def test_a_cart_driven_at_the_wall_comes_close_and_stops(mode):
    assert drive(WallCart(), push())[0] > WALL
    furthest, infos = drive(filtered_cart(mode=mode), push(), steps=300)
    assert WALL - 1 < furthest < WALL
    assert {info["safety_status"] for info in infos} == {sf.Status.SAFE, sf.Status.OVERRIDDEN}


def test_a_safe_action_arrives_bit_for_bit():
    env = filtered_cart()
    _, infos = drive(env, push(0.1234567), steps=20)
    assert not any(info["intervened"] for info in infos)
    assert {action.tobytes() for action in env.unwrapped.received} == {push(0.1234567).tobytes()}


@pytest.mark.parametrize("action", [0.5, [0.5], np.array([[0.5]]), np.float64(0.5)])
def test_an_action_may_come_in_any_numeric_form(action):
    env = filtered_cart()
    info = drive(env, action, steps=1)[1][0]
    assert info["applied_action"].dtype == np.float32
    assert env.unwrapped.received == [push(0.5)]


@pytest.mark.parametrize("mode", ["switch", "nearest"])
@pytest.mark.parametrize(
    ("space", "control", "inverse", "hostile"),
    [
        (UNIT, lambda a: 2 * a, None, push(1)),
        (UNIT, lambda a: -2 * a[0], None, push(1)),
        (Box(0, 10, (1,), np.float64), lambda a: 0.4 * a - 2, None, np.array([10.0])),
        (Box(-1, 1, (), np.float32), lambda a: 2 * a, None, np.float32(1)),
        (Box(-1, 1, (1,), np.float16), lambda a: 2 * a, None, push(1)),
        (UNIT, lambda a: 2 * a**3, lambda u: np.cbrt(u / 2), push(1)),
    ],
)
def test_box_adapters(space, control, inverse, hostile, mode):
    env = filtered_cart(WallCart(space, control), control=control, action=inverse, mode=mode)
    assert WALL - 1 < drive(env, hostile)[0] < WALL


@pytest.mark.parametrize("mode", ["switch", "nearest"])
def test_discrete_actions_are_chosen_among_those_that_exist(mode):
    forces = {5: 2.0, 6: 0.0, 7: -2.0}
    cart = WallCart(Discrete(3, start=5), lambda action: forces[int(action)])
    table = cart_table("{ values = [-2, 0, 2] }")
    env = sf.SafetyWrapper(cart, table, dt=DT, control=forces.get, mode=mode)
    furthest, infos = drive(env, np.int64(5), steps=200)
    assert WALL - 1 < furthest < WALL
    assert [info["applied_action"] for info in infos] == cart.received
    assert (6 in cart.received) == (mode == "nearest")
    assert env.step(float("nan"))[4]["safety_status"] == sf.Status.INVALID_ACTION
    for action in (4, 5.5, "5", [5, 6], None):
        with pytest.raises(sf.SafeFilterError, match="not in Discrete"):
            env.step(action)


@pytest.mark.parametrize("controls", ["[-2, 2]", "{ values = [-2, 0, 2] }"])
def test_a_table_that_assumed_other_actions_is_refused(controls):
    with pytest.raises(sf.SafeFilterError, match="assum"):
        sf.SafetyWrapper(
            WallCart(Discrete(2)), cart_table(controls), dt=DT, control=lambda k: 2.0 * k
        )


def test_the_state_may_come_from_an_adapter_or_an_attribute():
    def hidden():
        space = gym.spaces.Dict(speed=Box(-99, 99), place=Box(-99, 99))
        rename = lambda o: {"speed": o[1:], "place": o[:1]}  # noqa: E731
        return gym.wrappers.TransformObservation(WallCart(), rename, space)

    expected = drive(filtered_cart(), push())[0]
    for state in ("state", lambda o: [o["place"], o["speed"]]):
        assert drive(filtered_cart(hidden(), state=state), push())[0] == expected


def test_an_attribute_is_read_afresh_but_an_observation_is_kept_from_the_learner():
    env = filtered_cart(state="state")
    env.reset(options={"state": (0, 0)})
    env.unwrapped.state = np.array([3.0, 3.0])
    assert env.physical_state.tolist() == [3, 3]
    assert env.step(push())[4]["safety_status"] == sf.Status.INSIDE_TUBE

    env = filtered_cart()
    observation, _ = env.reset(options={"state": (3, 3)})
    observation[:] = 0
    assert env.step(push())[4]["safety_status"] == sf.Status.INSIDE_TUBE


def test_info_totals_and_penalty():
    env = filtered_cart(penalty=0.25)
    for _ in range(2):
        observation, info = env.reset(options={"state": (2.0, 1.0)})
        assert info["safety_value"] == pytest.approx(2 - 1 / 4, abs=0.05)
        overrides = 0
        for _ in range(40):
            value = cart_table().value(observation)
            observation, reward, _, _, info = env.step(push())
            overrides += info["intervened"]
            assert info["safety_value"] == pytest.approx(value)
            assert info["intervened"] == (info["applied_action"] != push()).any()
            assert reward == 1 - 0.25 * info["intervened"]
            assert info["episode_interventions"] == overrides
        assert 0 < overrides < 40
        assert info["episode_cost"] == info["episode_unprotected"] == 0
    kinds = [type(info[key]) for key in ("intervened", "safety_value", "cost")]
    assert kinds == [bool, float, float]


def test_a_start_inside_the_tube_brakes_and_is_counted():
    env = filtered_cart()
    furthest, infos = drive(env, push(), steps=20, start=(3.0, 3.0))
    assert all(info["safety_status"] == sf.Status.INSIDE_TUBE for info in infos)
    assert all(info["applied_action"] == -2 for info in infos)
    times = DT * np.arange(1, 21)
    assert [info["cost"] for info in infos] == list(3 + 3 * times - times**2 >= WALL)
    assert infos[-1]["episode_cost"] == sum(info["cost"] for info in infos) > 0
    assert infos[-1]["episode_unprotected"] == 20


def test_a_state_off_the_grid_brakes_and_says_so():
    with pytest.warns(sf.SafeFilterWarning, match="grid"):
        info = drive(filtered_cart(), push(), steps=1, start=(-3.0, 7.5))[1][0]
    assert info["safety_status"] == sf.Status.OFF_GRID
    assert info["applied_action"] == -2


def test_an_environments_own_cost_is_kept_and_its_info_is_not_edited():
    shared = {"cost": 0.5}

    class Costly(gym.Wrapper):
        def step(self, action):
            return *self.env.step(action)[:4], shared

    info = drive(filtered_cart(Costly(WallCart())), push(0), steps=4)[1][-1]
    assert (info["cost"], info["episode_cost"], shared) == (0.5, 2.0, {"cost": 0.5})


def test_a_table_may_be_given_by_its_path(tmp_path):
    cart_table().save(tmp_path / "cart.h5")
    env = sf.SafetyWrapper(WallCart(), tmp_path / "cart.h5", dt=DT)
    assert drive(env, push())[0] == drive(filtered_cart(), push())[0]
