"""Press Ctrl-C during a solve, at a chosen step."""

import signal

import pytest

import safefilter as sf
from safefilter.precompute._solver import march
from safefilter.precompute._solver.stepper import Stepper


def interrupt_solves(times, problem, after_step=0, **keywords):
    """Each solve stops at its first step past `after_step`, so one that resumes gains a step."""
    advance = Stepper.advance

    def interrupted(stepper, *arguments):
        advance(stepper, *arguments)
        if stepper.steps > after_step:
            signal.raise_signal(signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Stepper, "advance", interrupted)
            patch.setattr(march, "_BURST_SECONDS", 0)
            for _ in range(times):
                with pytest.raises(KeyboardInterrupt):
                    sf.solve(problem, **keywords)
    finally:
        signal.signal(signal.SIGINT, previous)
