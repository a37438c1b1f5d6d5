"""Search for the passing control that is nearest to the nominal one.

It bisects along rays from the nominal control: to each candidate, and to each end of each axis.
"""

from math import inf
from typing import Any

from safefilter._native.pointers import doubles, inlined, ints, kernel, shifted
from safefilter._runtime.kernels.layout import RAY_SIZE, VALUE
from safefilter._runtime.kernels.nominal import distance, project
from safefilter._runtime.kernels.prediction import control_of, predict, queue, verdicts
from safefilter._runtime.kernels.rows import row_of

_BISECTIONS = 10


@inlined
def _ray(job: Any, ray: int) -> Any:
    """The control to try, the nearest that has passed, and the furthest that has failed."""
    m = job.control_count
    trial = row_of(job.rays, ray * RAY_SIZE, m)
    return trial, shifted(trial, m), shifted(trial, 2 * m)


@inlined
def _copy(job: Any, source: Any, target: Any) -> None:
    for j in range(job.control_count):
        target[j] = source[j]


@kernel
def _try_rays(job: Any, row: int, count: int, spare: int) -> None:
    for ray in range(count):
        project(job, _ray(job, ray)[0])
        queue(job, spare + ray, row, job.rays, ray * RAY_SIZE)
    predict(job, spare, spare + count)


@kernel
def take_nearest(job: Any, own: int, spare: int) -> bool:
    """Replace the control of the pair `own`, unless none passes. Those from `spare` are free."""
    row, nominal, m = ints(job.pair_rows)[own], control_of(job, own), job.control_count
    count = job.candidate_count + (2 * m if job.mixable and m > 1 else 0)
    for ray in range(count):
        trial, side = _ray(job, ray)[0], ray - job.candidate_count
        _copy(job, row_of(job.candidates, ray, m) if side < 0 else nominal, trial)
        if side >= 0:
            trial[side >> 1] = doubles(job.highest if side & 1 else job.lowest)[side >> 1]
    _try_rays(job, row, count, spare)
    values, useful = shifted(verdicts(job, VALUE), spare), 0
    for ray in range(count):
        if values[ray] > job.margin:
            _copy(job, _ray(job, ray)[0], _ray(job, useful)[1])
            _copy(job, nominal, _ray(job, useful)[2])
            useful += 1
    for _ in range(_BISECTIONS if job.mixable else 0):
        for ray in range(useful):
            trial, passed, failed = _ray(job, ray)
            for j in range(m):
                trial[j] = (passed[j] + failed[j]) / 2
        _try_rays(job, row, useful, spare)
        for ray in range(useful):
            trial, passed, failed = _ray(job, ray)
            _copy(job, trial, passed if values[ray] > job.margin else failed)
    best, least = 0, inf
    for ray in range(useful):
        if distance(job, _ray(job, ray)[1], nominal) < least:
            best, least = ray, distance(job, _ray(job, ray)[1], nominal)
    if useful:
        _copy(job, _ray(job, best)[1], nominal)
    return useful > 0
