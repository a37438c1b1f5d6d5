"""Mishaps for a sweep's workers, in a module that they can import."""

import os
import signal
import time

import distributed

from safefilter.precompute._solver import stepper
from safefilter.precompute._sweep import tasks


class Mishaps(distributed.WorkerPlugin):
    """What befalls a solve depends on its `grip`. Each leaves a mark in `folder`."""

    KILLS_ONCE, KILLS_ALWAYS, FAILS, CRAWLS = 1.25, 1.5, 1.75, 2.25

    def __init__(self, folder):
        self.folder = folder

    def setup(self, worker):
        solve, advance = tasks.solve, stepper.Stepper.advance
        grip = None

        def troubled_solve(problem, **keywords):
            nonlocal grip
            grip = problem.parameters["grip"]
            mark = self.folder / f"began {grip}"
            first = not mark.exists()
            mark.touch()
            if grip == self.KILLS_ALWAYS or (grip == self.KILLS_ONCE and first):
                os.kill(os.getpid(), signal.SIGKILL)
            if grip == self.FAILS:
                raise MemoryError("no room")
            return solve(problem, **keywords)

        def slow_advance(*arguments):
            if grip == self.CRAWLS:
                time.sleep(0.2)
            advance(*arguments)

        tasks.solve, stepper.Stepper.advance = troubled_solve, slow_advance
