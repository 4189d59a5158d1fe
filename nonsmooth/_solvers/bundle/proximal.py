"""The proximal bundle method, with Kiwiel's (1990) control of the proximal weight.

Penalties and bounds enter the subproblem as they are; only the risk is modelled by cuts. On a
function that is not convex it is a local method: cuts are turned down by their distance.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from ..._core.endings import CERTIFIED, NO_SUBGRADIENT, OUT_OF_TURN, stalled, unbounded
from ..._core.result import Outcome
from ..._core.run import Run, Solver
from ..._core.stall import Stall
from ..._core.stationarity import NEAR, Verdict, at_zero, diameter, judge, remoteness
from ..._core.tolerance import ROUNDING
from ..._kernels.vectors import dot
from ...protocols import Vector
from ..linesearch.line import first_length
from .certificate import Certificate
from .cuts import Cut, Cuts, cut_at
from .master import Master, Step

# A step is serious if it gains this share of what was promised.
_SERIOUS = 0.05
# The most that the step size t changes at once.
_CHANGE = 10.0
# Below this share of the tolerance, a promise is not worth an evaluation: t grows instead.
_NEGLIGIBLE = 0.1
# The promised decrease is at most this multiple of the proximal term, until the last digits.
_SLACK = 100.0
# Values of t that may be tried for one step.
_SOLVES = 20
# No step is longer than this multiple of the scale of x, which spares the user's function.
_LONGEST = 2.0
# A centre that has grown by this factor shows a function that is unbounded below.
_HUGE = 1e30
# Once a cut has been seen above the function, nearby means this much nearer.
_NONCONVEX_NEARNESS = 1e-2
# The estimate of how sharply such a function bends falls by no more than this factor at a time.
_FADING = 0.9
# A cut above the function by less than this share of the tolerance may be the function's noise.
_NOISY = 0.25
# Iterations of long steps that must confirm a test that was not decisive.
_CONFIRMATION = 15
# Iterations without progress, beside a few for each cut that a solution may need.
_PATIENCE = 60
# The same in multiplications, for QPs so large that each takes a good part of a second. Less is
# spent on a test that has passed already, but not yet on nearby cuts.
_WASTED_WORK, _LOCAL_WORK = 1e10, 2e9
# After so many of them, much longer steps are tried.
_RESTLESS = 25
# Progress is a fall of the value, or of what may be left to this share.
_NARROWED = 0.7


def bundle(run: Run, known: Iterable[Cut] = (), limit: float = math.inf) -> Solver:
    """Go on from the best point with the ``known`` cuts.

    After ``limit`` iterations it gives way, if it is still descending rather than proving.
    """
    point = run.best()
    cuts = Cuts(run, point.x, point.value)
    for cut in known:
        cuts.add(cut)
    first = cut_at(point, np.zeros(run.dim))
    if cuts.add(first) is None and not len(cuts.G):
        return NO_SUBGRADIENT
    model = _Model(run, cuts, first.g)
    progress = _Progress(run, cuts, model)
    streak = iterations = 0  # Serious steps in a row count up, and null steps down.

    while True:
        step, local = model.propose(), model.local
        verdict = model.verdict()
        if run.certified or progress.ends(verdict):
            return progress.outcome()
        if model.local and not local:
            continue
        if iterations >= limit and progress.descending:
            return OUT_OF_TURN
        iterations += 1
        p = step.y - cuts.x
        if not (np.isfinite(p).all() and p.any()):
            model.t *= _CHANGE if np.isfinite(p).all() else 1 / _CHANGE
            continue

        trial = run.evaluate(step.y)
        if trial.value == -math.inf or np.abs(step.y).max() > model.horizon:
            return unbounded(proven=False)
        row = cuts.add(cut_at(trial, p)) if math.isfinite(trial.value) else None
        if row is None:  # Beyond the edge of the domain.
            model.t /= _CHANGE
            model.longest = math.sqrt(dot(p, p)) / 2
            yield
            continue

        ratio = (cuts.value - trial.value) / step.decrease if step.decrease > 0 else 0.0
        # The factor on t that would lead to the bottom of the parabola through both values.
        factor = min(max(0.5 / (1 - ratio), 1 / _CHANGE), _CHANGE) if ratio < 1 else _CHANGE
        coarse = step.decrease > _CHANGE * verdict.allowed
        if coarse:  # Beyond this, t would have no say in the step, nor would a cut in t.
            model.t = min(model.t, _SLACK * dot(p, p) / step.decrease)
        if ratio >= _SERIOUS:
            cuts.recentre(trial.x, trial.value)
            model.longest *= 2
            streak = max(streak, 0) + 1
            if ratio >= 0.5 or streak > 3:
                model.t *= max(factor, 2.0) if streak > 3 else factor
        else:
            streak = min(streak, 0) - 1
            error = model.errors()[row]
            rise = dot(cuts.G[row], p) + cuts.separable.change(cuts.x, step.y) - error
            if rise < -0.5 * step.decrease:  # Turned down, the cut leaves the step as it is.
                model.t /= 4
                model.longest = math.sqrt(dot(p, p)) / 2
            elif (streak < -3 or ratio < -1e3) and error > 10 * max(step.decrease, verdict.gain):
                model.t *= factor
                streak = 0
            elif coarse and run.bent and streak % 3 == 0:
                model.t /= 2
        yield


def stationarity_of(run: Run, known: Iterable[Cut]) -> Verdict | None:
    """Judge the best point by the ``known`` cuts, without evaluating anything."""
    cuts = Cuts(run, run.x, run.fun)
    for cut in known:
        cuts.add(cut)
    if not len(cuts.G):
        return None
    model = _Model(run, cuts, cuts.G[-1])
    model.local = not run.convex
    model.propose()
    return model.verdict()


class _Model:
    """The subproblem with its step size ``t``, the inverse of the proximal weight."""

    def __init__(self, run: Run, cuts: Cuts, g: Vector) -> None:
        self._run, self._cuts = run, cuts
        self.master = Master(run, cuts)
        self.certificate = Certificate(run, cuts)
        natural = abs(cuts.value) / (math.sqrt(dot(g, g)) or math.inf)
        self.horizon = _HUGE * max(diameter(run, cuts.x), natural)
        self.longest = math.inf
        self._bend = 0.0
        self.local = False  # Whether only nearby cuts count.
        # Known cuts show how long the steps have become.
        distances = cuts.distances[cuts.distances > 0]
        length = float(np.median(distances)) if distances.size else first_length(cuts.x)
        self.t = length / (math.sqrt(dot(g, g)) or 1.0)
        if not 0 < self.t < math.inf:
            self.t = 1.0
        self._errors = self.errors()

    @property
    def _nearness(self) -> float:
        return _NONCONVEX_NEARNESS if self._run.bent else 1.0

    def errors(self) -> Vector:
        cuts = self._cuts
        if self.local:
            far = remoteness(self._run, cuts.x, cuts.value, cuts.distances / self._nearness)
            # It is for good, as these are the cuts that may have barred the way.
            np.maximum(cuts.noise, far - np.abs(cuts.errors), out=cuts.noise)
        errors = cuts.safe_errors()
        if not self._run.bent:
            return errors
        # The cuts above the function show how sharply it can bend away from the others.
        squares = cuts.distances**2
        noise = cuts.noise + _NOISY * self._run.tolerance.allowed(cuts.value)
        above = (cuts.errors < -noise) & (squares > 0)
        if above.any():
            bend = float(np.median(-cuts.errors[above] / squares[above]))
            self._bend = max(bend, _FADING * self._bend)
        np.maximum(errors, self._bend * squares, out=errors)
        return errors

    def propose(self) -> Step:
        """Solve, with t changed until the step is worth trying and not too long."""
        run, cuts = self._run, self._cuts
        self._errors = self.errors()
        size = diameter(run, cuts.x)
        longest = min(max(_LONGEST * size, 1e-3), self.longest)
        if self.local:
            longest = min(longest, self._nearness * NEAR / 2 * size)
        noise = ROUNDING * (abs(cuts.value) + dot(cuts.widths(), np.abs(cuts.x)))
        wanted, may_grow = max(_NEGLIGIBLE * run.tolerance.allowed(cuts.value), noise), True
        wanted += min(dot(cuts.alpha, cuts.noise), _NOISY * 2 * run.tolerance.allowed(cuts.value))
        self.master.longest = longest
        for _ in range(_SOLVES):
            self.t = min(max(self.t, 1e-200), 1e200)
            step = self.master.solve(self._errors, np.full(run.dim, 1 / self.t))
            p = step.y - cuts.x
            length = math.sqrt(dot(p, p))
            if not length <= longest:
                self.t *= min(max(0.5 * longest / length, 1e-3), 0.5) if length < math.inf else 1e-3
                may_grow = False
            elif may_grow and step.decrease < wanted and 2 * length < longest:
                if not self.master.resolved or self._settled():
                    break
                self.t *= _CHANGE
            else:
                break
            run.spend(0)
        self.certificate.update()
        return step

    def _settled(self) -> bool:
        if self.certificate.proves:
            self.certificate.update()
            return self._run.certified
        verdict = self.verdict()
        return verdict.decisive or (self.local and verdict.passed)

    def verdict(self) -> Verdict:
        cuts, alpha = self._cuts, self._cuts.alpha
        error, widths = dot(alpha, self._errors), cuts.widths()
        return judge(self._run, cuts.separable, cuts.x, cuts.value, alpha @ cuts.G, error, widths)


class _Progress:
    """Decides when a run has converged, and when it has stalled.

    A test that passes is first confirmed by long steps, unless it is decisive. Without declared
    convexity it must then pass again on nearby cuts.
    """

    def __init__(self, run: Run, cuts: Cuts, model: _Model) -> None:
        self._run, self._cuts, self._model = run, cuts, model
        self._stall, self._first = Stall(narrowed=_NARROWED), cuts.value
        self._confirmed = self._work = 0
        # The best verdicts since the value last fell by a share of the tolerance.
        self._best: Verdict | None = None
        self._distant: Verdict | None = None

    @property
    def confirming(self) -> bool:
        return self._confirmed > 0

    @property
    def descending(self) -> bool:
        """Whether the value still falls, but not by digit after digit towards 0."""
        return self._stall.fell and abs(self._cuts.value) > NEAR * abs(self._first)

    def ends(self, verdict: Verdict) -> bool:
        run, cuts, model = self._run, self._cuts, self._model
        gain = min(run.gap, verdict.gain) if model.certificate.proves else verdict.gain
        share = run.options.tol * (1.0 if self.confirming else _NEGLIGIBLE)
        notable = run.tolerance.progress(cuts.value, share)
        waited = 1 + self._stall.update(gain, value=cuts.value, notable=notable)
        if waited == 1:
            self._work = model.master.work
        if self._stall.fell:
            self._best, self._distant, self._confirmed = None, None, 0
            model.local = False
        if self._best is None or verdict.gain < self._best.gain or verdict.decisive:
            self._best = verdict
        if waited % _RESTLESS == 0:  # Short steps may have drowned in the function's noise.
            model.t, model.longest = model.t * _CHANGE**2, math.inf
        if model.certificate.proves or not self._best.passed:
            patience = _PATIENCE + min(2 * run.dim, 4 * int(np.count_nonzero(cuts.alpha)))
            spent = model.master.work - self._work > (_LOCAL_WORK if model.local else _WASTED_WORK)
            return waited > patience or spent
        if model.local:
            return True
        self._confirmed += 1
        if not self._best.decisive and self._confirmed <= _CONFIRMATION:
            return False
        self._distant, self._best = self._best, None
        self._stall.forget_errors()
        model.local, self._work = not run.convex, model.master.work
        return run.convex

    def outcome(self) -> Outcome:
        run, verdict = self._run, self._best
        if run.certified:
            return CERTIFIED
        # Rounding can spoil nearby cuts. Far ones will do if none was seen above the function.
        if self._distant and not run.bent and not (verdict and verdict.passed):
            verdict = self._distant
        if verdict and not self._model.certificate.proves:
            verdict = at_zero(run, verdict, self._cuts.value)
            if verdict.passed:
                return verdict.converged()
        return stalled(f"the last {self._stall.waited + 1} iterations made no progress", verdict)
