"""Choose, for each state, the narrowest term `disturbance * factor` that covers its errors."""

import math
import warnings

import numpy as np

from safefilter._problem.problem import Problem
from safefilter._wrappers.residuals import Residuals
from safefilter.envs._fitting.errors import RateErrors, Term, rate_text

_SPARE = 0.125  # of a disturbance's range, added at each end
_WORTH_A_FACTOR = 0.7  # of the plain disturbance's mean size
_WORTH_A_TREND = 1 / 3
_NOTABLE = 0.05  # of the spread of a rate
_LOOSE = 2.0  # times the mean error
_DOUBT = 0.02  # of a trend's mean size
_MOST_GAINS = 5
_WORTH_REST = 3.0
_FEWEST_AT_REST = 3
_PATH = (0.0, 0.25, 0.5, 0.75, 1.0), (1 / 12, 4 / 12, 2 / 12, 4 / 12, 1 / 12)  # Simpson's rule


class Terms:
    """Over the given steps. `factors` maps each simple factor's text to its mean in each step."""

    def __init__(
        self,
        residuals: Residuals,
        states: np.ndarray,
        controls: np.ndarray,
        reached: np.ndarray,
        errors: RateErrors,
    ) -> None:
        self._problem, self._dt = problem, dt = residuals.problem, residuals.dt
        self._controls, self._errors = controls, errors
        self._still = np.abs(reached - states) <= residuals.error
        self._noisy = residuals.error.any()
        step = residuals.simulator.step
        self._path = [step(states, controls, errors.own, share * dt)[0] for share in _PATH[0]]
        self.rates = self._mean(problem)
        self._uses = {axis.name: {axis.name} for axis in problem.axes if not axis.periodic}
        self._uses |= {name: {name} for name in problem.controls.names}
        for state, rate in zip(problem.states, problem.dynamics, strict=True):
            if rate.variables and rate.variables.isdisjoint(problem.disturbances.names):
                self._uses.setdefault(rate_text(problem, state), set(rate.variables))
        self.factors = {text: self._values(text) for text in self._uses}

    def choose(self, k: int) -> Term | None:
        """For state `k`, or None if it needs no disturbance."""
        problem, rates = self._problem, self._errors.rates[:, k]
        needed = self._needed(k, rates)
        if not needed.any():
            return None
        own = problem.dynamics[k].variables | {problem.states[k]}
        # A variable that is new to the rate slows the solver, and may spoil a decomposition.
        free = problem.subsystems is None and problem.max_dim is None
        free &= bool(np.ptp(needed) > _NOTABLE * np.std(self.rates[:, k]))
        factors = {text: f for text, f in self.factors.items() if free or self._uses[text] <= own}
        still = np.abs(self.rates[:, k]) <= 1e-6 * self._errors.slack[:, k]
        resting = self._still[:, k] & still & (self._errors.beyond_slack[:, k] == 0)
        resting &= resting.sum() >= _FEWEST_AT_REST
        term, size = self._narrowest(k, needed, factors, resting)
        if size < _LOOSE * np.abs(needed).mean():
            return term
        # The error has several causes, such as friction and a wrong mass. A plain bound on their
        # sum could leave no room, so the disturbance is centred on the part that can be predicted.
        gains = _trend(rates, {text: f for text, f in factors.items() if _vanishes(f, resting)})
        if not gains:
            return term
        centre = sum((gain * factors[text] for text, gain in gains.items()), np.zeros(len(rates)))
        left = self._needed(k, rates - centre)
        doubt = _DOUBT * np.abs(centre).mean() * np.sign(centre)  # The trend gets some to spare.
        centred, centred_size = self._narrowest(k, np.where(abs(left) > abs(doubt), left, doubt), {}, resting)
        if centred_size > _WORTH_A_TREND * size:
            return term
        trend = " + ".join(f"{gain:g} * {text}" for text, gain in gains.items())
        return centred._replace(trend=trend)

    def _needed(self, k: int, rates: np.ndarray) -> np.ndarray:
        """The part of each error that is not rounding or noise."""
        slack = self._errors.slack[:, k]
        needed = rates - rates.clip(-slack, slack)
        if not self._noisy:
            return needed
        # Noise hides an error in any one step, but not in the trend of them all.
        basis = np.column_stack([np.ones(len(rates)), *self.factors.values()])
        trend = basis @ np.linalg.lstsq(basis, rates, rcond=None)[0]
        return np.where(np.abs(trend) > np.abs(needed), trend, needed)

    def _narrowest(
        self, k: int, needed: np.ndarray, factors: dict[str, np.ndarray], resting: np.ndarray
    ) -> tuple[Term, float]:
        """The term that covers `needed`, with its mean width. If it can, it vanishes at rest."""
        factors = factors | {"1": np.ones(len(needed))}
        if resting.any():
            factors |= {text: self._values(text) for text in self._fading(k, abs(needed).max())}
        bounds = {text: _cover(needed, factor) for text, factor in factors.items()}
        sizes = {
            text: (high - low) * float(np.abs(factors[text]).mean())
            for text, (low, high) in bounds.items()
            if math.isfinite(high - low)
        }
        fading = [text for text in sizes if resting.any() and _vanishes(factors[text], resting)]
        best = min(fading or sizes, key=sizes.__getitem__)
        if sizes[best] > (_WORTH_REST if fading else _WORTH_A_FACTOR) * sizes["1"]:
            best = "1"
        low, high = bounds[best]
        spare = _SPARE * (high - low)
        return Term(-_round_up(spare - low), _round_up(high + spare), best), sizes[best]

    def _fading(self, k: int, size: float) -> list[str]:
        """Factors that are 1 in motion and 0 at rest, where state `k` neither moves nor starts to.

        Of the rates that would start it, only one sign may count, as with a car that cannot reverse.
        """
        problem, starters = self._problem, []
        for j, axis in enumerate(problem.axes):
            if j != k and axis.name in problem.dynamics[k].variables:
                nudge = np.eye(len(problem.axes))[j] * axis.spacing / 8
                ends = [self._mean(problem, sign * nudge)[:, k] for sign in (1, -1)]
                gain = np.abs(ends[0] - ends[1]).max() / (2 * nudge[j]) * self._dt
                starters.append((gain, rate_text(problem, axis.name)))
        motion = f"abs({rate_text(problem, problem.states[k])})"
        sums = (
            " + ".join([motion, *(f"{gain:.3g} * {form.format(rate)}" for gain, rate in starters)])
            for form in ("abs({})", "max({}, 0)", "max(-{}, 0)")
        )
        return [f"min(1, ({total}) / {size:.3g})" for total in sums]

    def _values(self, text: str) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):
            return self._mean(self._problem.replace(dynamics={self._problem.states[0]: text}))[:, 0]

    def _mean(self, problem: Problem, offset: np.ndarray | float = 0.0) -> np.ndarray:
        """Its rates, averaged along each step."""
        inputs = self._controls, self._errors.own
        rates = [problem.derivative(states + offset, *inputs) for states in self._path]
        return np.nan_to_num(np.tensordot(_PATH[1], rates, 1))


def _cover(needed: np.ndarray, factor: np.ndarray) -> tuple[float, float]:
    """The least range that holds 0, and whose product with `factor` reaches each needed rate."""
    with np.errstate(divide="ignore"):
        ratios = needed[needed != 0] / factor[needed != 0]
    return float(ratios.min(initial=0)), float(ratios.max(initial=0))


def _trend(rates: np.ndarray, factors: dict[str, np.ndarray]) -> dict[str, float]:
    """The gains of a few factors, each taken in turn if it explains much of what is left."""
    scaled = {text: f / np.abs(f).max() for text, f in factors.items() if f.any()}

    def fit(texts: list[str]) -> tuple[float, list[str], np.ndarray]:
        basis = np.column_stack([*(scaled[text] for text in texts), np.ones(len(rates))])
        gains = np.linalg.lstsq(basis, rates, rcond=1e-6)[0]
        return float(np.std(rates - basis @ gains)), texts, gains

    left, chosen, gains = fit([])
    for _ in range(min(_MOST_GAINS, len(scaled))):
        trials = (fit([*chosen, text]) for text in scaled if text not in chosen)
        if (best := min(trials, key=lambda trial: trial[0]))[0] > 0.8 * left or left < _DOUBT / 10 * rates.std():
            break
        left, chosen, gains = best
    pairs = zip(chosen, gains, strict=False)
    return {text: float(f"{gain / np.abs(factors[text]).max():.4g}") for text, gain in pairs}


def _vanishes(factor: np.ndarray, rows: np.ndarray) -> bool:
    return bool(np.abs(factor[rows]).max(initial=0) <= 1e-9 * np.abs(factor).max())


def _round_up(number: float) -> float:
    """To three figures."""
    unit = 10.0 ** (math.floor(math.log10(number)) - 2)
    return float(f"{math.ceil(number / unit) * unit:.3g}")
