"""Move an override back towards the agent's action, as far as still passes."""

from collections.abc import Callable, Collection

from safefilter._joint.controls import Control, Controls

_BISECTIONS = 5


def soften(
    controls: Controls,
    safe: Control,
    action: Control,
    passes: Callable[[Control], bool],
    acting: Collection[int] | None,
) -> Control:
    """The last control that `passes` accepts, or else `safe`.

    `acting` are the controls on which the binding table depends, or None in the mode "nearest".
    Of those, only the one that changed most is given back. A car that got its steering back as
    well as its throttle would often park against the obstacle.
    """

    def better(control: Control) -> bool:
        return control not in (action, safe) and passes(control)

    if controls.actions:
        limit = controls.distance(safe, action) * (acting is None)
        nearer = (u for u in controls.actions if controls.distance(u, action) < limit)
        return next(
            filter(better, sorted(nearer, key=lambda u: controls.distance(u, action))), safe
        )
    changes = controls.changes(action, safe)
    order = sorted(range(len(action)), key=changes.__getitem__, reverse=True)
    for j in order:
        if j == order[0] or j not in (acting or ()):
            restored = controls.mixed([*safe[:j], action[j], *safe[j + 1 :]])
            safe = restored if better(restored) else safe
    failed = action
    for _ in range(_BISECTIONS if acting is None else 0):
        middle = controls.mixed([(a + b) / 2 for a, b in zip(safe, failed, strict=True)])
        safe, failed = (middle, failed) if better(middle) else (safe, middle)
    return safe
