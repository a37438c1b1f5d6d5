"""Tells Gymnasium of the environments, without importing them."""

from gymnasium.envs.registration import WrapperSpec, register, registry

EPISODE_STEPS = 400  # 20 s

# The name on the command line: the name in Gymnasium, and the class.
ENVIRONMENTS = {
    "bicycle": ("Bicycle", "_cars:BicycleEnv"),
    "integrator": ("QuadIntegrator", "_integrator:QuadIntegratorEnv"),
    "car5d": ("Car5D", "_cars:Car5DEnv"),
    "quadrotor": ("PlanarQuadrotor", "_quadrotor:PlanarQuadrotorEnv"),
    "obstacle": ("ObstacleBicycle", "_cars:ObstacleBicycleEnv"),
}


def environment_id(name: str, *, filtered: bool = False) -> str:
    return f"safefilter/{'Safe' if filtered else ''}{ENVIRONMENTS[name][0]}-v0"


def register_environments() -> None:
    add_filter = WrapperSpec("SafetyWrapper", "safefilter.envs._filtered:add_filter", {})
    for name, (_, location) in ENVIRONMENTS.items():
        if environment_id(name) in registry:
            continue
        task = f"safefilter.envs.{location}"
        register(environment_id(name), task, max_episode_steps=EPISODE_STEPS)
        register(
            environment_id(name, filtered=True),
            "safefilter.envs._filtered:without_filter",
            max_episode_steps=EPISODE_STEPS,
            additional_wrappers=(add_filter,),
            kwargs={"task": task},
        )
