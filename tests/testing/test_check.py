"""check_objective finds planted faults of each kind, and leaves correct objectives alone."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest

from nonsmooth.objectives import L1, L2, as_term
from nonsmooth.protocols import Pieces, Split
from nonsmooth.testing import Counterexample, check_objective, classic_problems

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(30, 4)), RNG.normal(size=30)
DECIMALS = RNG.integers(-9, 10, (30, 4)) / 10
INTEGERS = RNG.integers(-3, 4, (12, 4)).astype(float)
EYE = np.eye(4)


class Custom:
    """An objective from ``value(x)`` and ``argsup(x, p)``; its subgradient is that for p = 0."""

    def __init__(self, value, argsup, dim=4, **attributes):
        self.value, self.argsup, self.dim = value, argsup, dim
        vars(self).update(attributes)

    def at(self, x):
        return SimpleNamespace(
            value=self.value(x),
            subgradient=lambda: self.argsup(x, 0 * x),
            argsup=lambda p: self.argsup(x, p),
        )

    def but(self, **changes):
        return Custom(**vars(self) | changes)


def side(r, rate, band=0.0):
    return np.sign(np.where(np.abs(r) <= band, rate, r))


def absolute(A, b, *, band=0.0, shift=0.0):
    return Custom(
        lambda x: np.abs(A @ (x - shift) + b).sum(),
        lambda x, p: side(A @ (x - shift) + b, A @ p, band) @ A,
        A.shape[1],
        convex=True,
    )


def hinge(A, b=1.0):
    return Custom(
        lambda x: np.maximum(b - A @ x, 0).mean(),
        lambda x, p: (side(b - A @ x, -A @ p) > 0) @ -A / len(A),
        A.shape[1],
        convex=True,
    )


def maximum(A, b):
    def argsup(x, p):
        values = A @ x + b
        return A[np.where(values == values.max(), A @ p, -np.inf).argmax()]

    return Custom(lambda x: (A @ x + b).max(), argsup, A.shape[1], convex=True)


def composed(inner, jacobian, dim=4, **attributes):
    """sum(abs(inner(x)))."""
    return Custom(
        lambda x: np.abs(inner(x)).sum(),
        lambda x, p: side(inner(x), jacobian(x) @ p) @ jacobian(x),
        dim,
        **attributes,
    )


def smooth(value, gradient, dim=4, **attributes):
    return Custom(value, lambda x, p: gradient(x), dim, **attributes)


def norm(x, p):
    v = x if x.any() else p
    return v / np.abs(v).max() / np.linalg.norm(v / np.abs(v).max()) if v.any() else v


def blind(obj):
    return obj.but(argsup=lambda x, p: obj.argsup(x, 0 * p))


def rescaled(obj, units, factor=1.0, offset=0.0):
    return obj.but(
        value=lambda x: factor * obj.value(x / units) + offset,
        argsup=lambda x, p: factor * obj.argsup(x / units, p / units) / units,
    )


def single_precision(obj):
    return obj.but(
        value=lambda x: np.float32(obj.value(x.astype(np.float32))),
        argsup=lambda x, p: obj.argsup(x.astype(np.float32), p).astype(np.float32),
    )


NORM1 = absolute(EYE, 0.0)
SPHERE = composed(lambda x: np.array([x @ x - 1]), lambda x: 2 * x[None])
BALL = Custom(
    lambda x: max(x @ x - 1.3, 0), lambda x, p: 2 * x * (side(x @ x - 1.3, x @ p) > 0), convex=True
)
ROSENBROCK = composed(
    lambda x: np.array([x[0] - 1, 10 * (x[1] - x[0] ** 2)]),
    lambda x: np.array([[1, 0], [-20 * x[0], 10]]),
    dim=2,
)
SQUARE = smooth(lambda x: x @ x, lambda x: 2 * x, convex=True)

CORRECT = {
    "l1": NORM1,
    "l1 in many dimensions": Custom(lambda x: np.abs(x).sum(), side, 2000, convex=True),
    "l1, undeclared": NORM1.but(convex=False),
    "l2 norm": Custom(np.linalg.norm, norm, convex=True),
    "constant": smooth(lambda x: 1.0, np.zeros_like, convex=True),
    "one dimension": absolute(A[:3, :1], B[:3]),
    "absolute": absolute(A, B),
    "one oblique kink": absolute(A[:1], 1e-7 * B[:1]),
    "rounded ties": absolute(DECIMALS, -DECIMALS @ [1, 1, 1, 1] + 1e-16),
    "rounded ties on integers": absolute(INTEGERS, -INTEGERS @ [0.1, 0.2, 0.3, 0.4] * 10),
    "kinks a rounding error from 0": absolute(EYE, np.arange(-1, 1, 0.1)[[5, 10, 15, 10]]),
    "repeated rows": absolute(np.vstack([A, 3 * A, A]), np.concatenate([B, 3 * B, B])),
    "tolerance for ties": absolute(A, B, band=1e-8),
    "tolerance on the axes": absolute(EYE, 0.0, band=1e-8),
    "far from the origin": absolute(A, B, shift=1e3 * B[:4]),
    "cancelling offsets": absolute(A, B + A @ np.full(4, 1e6), shift=1e6),
    "hinge": hinge(A),
    "hinge on decimals": hinge(DECIMALS),
    "hinge on unscaled columns": hinge(A * [1e-4, 1, 1e3, 1e6]),
    "maximum": maximum(A, B),
    "maximum of equal sums": maximum(A - A.mean(axis=1, keepdims=True), 0.0),
    "ball": BALL,
    "tiny": rescaled(absolute(A, B), 1.0, 1e-14),
    "huge": rescaled(maximum(A, B), 1.0, 1e100),
    "large offset": rescaled(absolute(A, B), 1.0, offset=1e13),
    "mixed units": rescaled(maximum(A, B), np.array([1e-8, 1e-3, 1, 1e7])),
    "hidden offset": SQUARE.but(value=lambda x: ((x @ x + 1e11) - 1e11) / 3 * 3),
    "single precision": single_precision(hinge(A.astype(np.float32))),
    "single precision, offset": single_precision(rescaled(SQUARE, 1.0, offset=1e4)),
    "overflow": smooth(lambda x: np.exp(50 * x).sum(), lambda x: 50 * np.exp(50 * x), convex=True),
    "sharp but smooth": smooth(
        lambda x: np.hypot(x, 1e-9).sum(), lambda x: x / np.hypot(x, 1e-9), convex=True
    ),
    "barrier": smooth(lambda x: -np.log(1 - x @ x), lambda x: 2 * x / (1 - x @ x), convex=True),
    "entropy": smooth(
        lambda x: np.where(x == -1, 0, (1 + x) * np.log1p(x)).sum(),
        lambda x: np.log1p(x) + 1,
        convex=True,
    ),
    "sphere": SPHERE,
    "rosenbrock": ROSENBROCK,
    "no float on the kink": composed(lambda x: x**2 - 2, lambda x: np.diag(2 * x)),
    "cosines": composed(lambda x: np.cos(A[:2] @ x), lambda x: -np.sin(A[:2] @ x)[:, None] * A[:2]),
    "ripples": smooth(
        lambda x: x @ x + 1e-6 * np.sin(1e6 * x).sum(), lambda x: 2 * x + np.cos(1e6 * x)
    ),
    "concave kinks": Custom(lambda x: -np.abs(x).sum(), lambda x, p: side(-x, p)),
    "saddle of kinks": Custom(
        lambda x: np.abs(x) @ [1, -1], lambda x, p: side(x * [1, -1], p), dim=2
    ),
    "capped l1": Custom(
        lambda x: np.minimum(np.abs(x), 1).sum(),
        lambda x, p: side(x, p) * (side(1 - np.abs(x), x * p) > 0),
    ),
    "cusps": Custom(
        lambda x: np.sqrt(np.abs(x)).sum(),
        lambda x, p: np.where(x == 0, 0, np.sign(x) / np.sqrt(np.abs(x)) / 2),
    ),
    "one subgradient, and says so": blind(absolute(A, B)).but(exact_argsup=False),
}


def off_by(obj, change):
    return obj.but(argsup=lambda x, p: change(x, obj.argsup(x, p)))


def first_tie_only(x, p):
    return np.where(np.arange(x.size) == np.argmin(x != 0), side(x, p), np.sign(x))


class Stateful:
    dim = 3

    def at(self, x):
        self.x, self.value = x, x @ x
        return self

    def subgradient(self):
        return 2 * self.x

    def argsup(self, p):
        return 2 * self.x


class WithRays(Custom):
    """sum(abs(A @ x + B)) with rays. ``drift`` spoils their oracles, ``spoil`` their pieces."""

    def __init__(self, drift=1.0, spoil=lambda pieces, start, ray: pieces):
        super().__init__(**vars(absolute(A, B)), drift=drift, spoil=spoil)

    def at(self, x):
        def along(p):
            def pieces(start, stop):
                steps, rates = -(A @ x + B) / (A @ p), np.abs(A @ p)
                inside = (start < steps) & (steps <= stop)
                slope = np.where(steps > start, -rates, rates).sum()
                return Pieces(slope, 0.0, steps[inside], 2 * rates[inside])

            return SimpleNamespace(
                at=lambda step, _: self.at(x + self.drift * step * p),
                pieces=lambda start, stop: self.spoil(pieces(start, stop), start, pieces),
            )

        return SimpleNamespace(**vars(super().at(x)), along=along)


def spoiled(**changes):
    return WithRays(spoil=lambda p, *_: p._replace(**{k: f(p) for k, f in changes.items()}))


CORRECT["rays"] = WithRays()
CORRECT["merged breakpoints"] = spoiled(
    steps=lambda p: np.minimum(np.ceil(p.steps * 64) / 64, p.steps.max(initial=0)),
    resolution=lambda p: 1 / 64,
)

FAULTY = {
    "subgradient": {
        "negated": off_by(SQUARE, lambda x, g: -g),
        "halved": off_by(NORM1, lambda x, g: g / 2),
        "off by a thousandth": off_by(hinge(A), lambda x, g: 1.001 * g),
        "zero": off_by(maximum(A, B), lambda x, g: 0 * g),
        "of a constant": smooth(lambda x: 1.0, np.ones_like),
        "penalty forgotten": hinge(A).but(value=lambda x: hinge(A).value(x) + 1e-4 * x @ x),
        "one coordinate of many": smooth(
            lambda x: x @ x, lambda x: 2 * x * (np.arange(300) != 211), dim=300
        ),
        "a small coordinate": smooth(lambda x: x**2 @ [1e6, 1], lambda x: x * [2e6, 1], dim=2),
        "in one region": off_by(SQUARE, lambda x, g: g + (x[0] > 2) * (x[1] < 0)),
        "where the function is flat": BALL.but(argsup=lambda x, p: 2 * x),
        "nonconvex": off_by(ROSENBROCK, lambda x, g: g * [1, -1]),
        "tiny": rescaled(off_by(NORM1, lambda x, g: 2 * g), 1.0, 1e-12),
        "mixed units": rescaled(off_by(NORM1, lambda x, g: 2 * g), np.array([1e-6, 1, 1, 1e6])),
        "at the kink only": off_by(NORM1, lambda x, g: np.where(x == 0, 2, g)),
        "at the kink only, undeclared": off_by(NORM1, lambda x, g: g + 2 * (x == 0)).but(
            convex=False, exact_argsup=False
        ),
        "ties added up": Custom(np.max, lambda x, p: 1.0 * (x == x.max()), convex=True),
        "at an oblique kink only": absolute(A[:2], B[:2]).but(
            argsup=lambda x, p: (
                np.where(A[:2] @ x + B[:2] == 0, 3, np.sign(A[:2] @ x + B[:2])) @ A[:2]
            )
        ),
        "NaN at the kink": Custom(np.linalg.norm, lambda x, p: x / np.linalg.norm(x)),
        "NaN everywhere": off_by(SQUARE, lambda x, g: np.nan * g),
    },
    "argsup": {
        "ignores p": blind(NORM1),
        "ignores p, nonconvex": blind(ROSENBROCK),
        "ignores p, norm": blind(CORRECT["l2 norm"]),
        "ignores p, shifted": blind(absolute(EYE, B[:4])),
        "ignores p, one dimension": blind(hinge(np.ones((1, 1)))),
        "ignores p, oblique": blind(absolute(A, B)),
        "ignores p, unit weights": blind(absolute(np.array([[1.0, -1.0]]), 0.3)),
        "ignores p, integers": blind(absolute(INTEGERS, 1.0)),
        "ignores p, large units": blind(hinge(A / 100)),
        "ignores p, hinge": blind(hinge(A)),
        "ignores p, maximum": blind(maximum(A, B)),
        "ignores p, curved": blind(BALL),
        "ignores p in one term": as_term(blind(hinge(A))) + L1(0.1),
        "minimizes": NORM1.but(argsup=lambda x, p: side(x, -p)),
        "minimizes, oblique": hinge(A).but(argsup=lambda x, p: hinge(A).argsup(x, -p)),
        "too short": NORM1.but(argsup=lambda x, p: np.where(x == 0, np.sign(p) / 2, np.sign(x))),
        "too long": NORM1.but(argsup=lambda x, p: np.where(x == 0, 2 * np.sign(p), np.sign(x))),
        "first tie only": NORM1.but(argsup=first_tie_only),
        "wrong off the kinks": SQUARE.but(argsup=lambda x, p: 2 * x + p),
        "wrong, though inexact": SQUARE.but(argsup=lambda x, p: 2 * x + p, exact_argsup=False),
    },
    "convex": {
        "concave": smooth(lambda x: -x @ x, lambda x: -2 * x, convex=True),
        "sphere": SPHERE.but(convex=True),
        "rosenbrock": ROSENBROCK.but(convex=True),
        "capped l1": CORRECT["capped l1"].but(convex=True),
        "one weak direction": smooth(
            lambda x: x**2 @ [1, 1, 1, -1e-2], lambda x: 2 * x * [1, 1, 1, -1e-2], convex=True
        ),
        "double well": smooth(
            lambda x: (x**4 - 0.01 * x**2).sum(), lambda x: 4 * x**3 - 0.02 * x, convex=True
        ),
        "far out": smooth(
            lambda x: np.log1p(x @ x / 100), lambda x: 2 * x / (100 + x @ x), convex=True
        ),
        "small concave kink": Custom(
            lambda x: x @ x - 0.1 * abs(x[0] - 0.3),
            lambda x, p: 2 * x + 0.1 * side(0.3 - x[0], p[0]) * EYE[0],
            convex=True,
        ),
    },
    "oracle": {"shared state": Stateful()},
    "ray": {"stands still": WithRays(drift=0.0), "drifts": WithRays(drift=1.01)},
    "pieces": {
        "half the jumps": spoiled(jumps=lambda p: p.jumps / 2),
        "a breakpoint lost": spoiled(steps=lambda p: p.steps[1:], jumps=lambda p: p.jumps[1:]),
        "breakpoints moved": spoiled(steps=lambda p: p.steps * 0.99),
        "false curvature": spoiled(curvature=lambda p: 0.1),
        "false bends": spoiled(bends=lambda p: p.jumps),
        "start ignored": WithRays(spoil=lambda p, start, ray: p._replace(slope=ray(0, 1).slope)),
        "bracket ignored": WithRays(spoil=lambda p, start, ray: ray(start, np.inf)),
    },
    "split": {"wrong weight": SQUARE.but(split=lambda dim: Split(np.ones(4), np.zeros(4), None))},
}


@pytest.mark.parametrize("name", CORRECT)
def test_correct_objectives_pass(name):
    check_objective(CORRECT[name], trials=5)


@pytest.mark.parametrize("problem", classic_problems(n=6).values(), ids=lambda p: p.name)
def test_classic_problems_pass(problem):
    def gradient(x):
        return problem.fun(x)[1]

    obj = smooth(lambda x: problem.fun(x)[0], gradient, None, convex=problem.convex)
    check_objective(obj.but(exact_argsup=False), problem.x0, trials=3)


@pytest.mark.parametrize(("fault", "name"), [(f, name) for f in FAULTY for name in FAULTY[f]])
def test_planted_faults_are_found(fault, name):
    with pytest.raises(Counterexample, match=fault) as caught:
        check_objective(FAULTY[fault][name])
    assert caught.value.fault == fault


def test_the_counterexample_is_small_and_true():
    obj = FAULTY["subgradient"]["one coordinate of many"]
    with pytest.raises(AssertionError) as caught:
        check_objective(obj)
    error = pickle.loads(pickle.dumps(caught.value))
    assert np.flatnonzero(error.x).tolist() == np.flatnonzero(error.p).tolist() == [211]
    assert obj.at(error.x).subgradient() @ error.p != 2 * error.x @ error.p
    assert "[211]" in str(error)
    assert len(str(error)) < 300


def test_x0_leads_to_a_fault_far_away():
    obj = off_by(SQUARE, lambda x, g: g * (1 + (np.abs(x - 5e4).max() < 1e4)))
    check_objective(obj)
    with pytest.raises(Counterexample):
        check_objective(obj, np.full(4, 5e4))


def test_a_limited_domain_needs_x0():
    obj = smooth(lambda x: -np.log(x - 1e5).sum(), lambda x: 1 / (1e5 - x), convex=True)
    with pytest.raises(ValueError, match="x0"):
        check_objective(obj)
    check_objective(obj, np.full(4, 1e5 + 30))


def test_callables():
    check_objective(lambda x: (np.abs(x).sum(), np.sign(x)), dim=3, trials=3)
    check_objective(lambda x: np.abs(x).sum(), [1, 2], jac=np.sign, trials=3)
    with pytest.raises(Counterexample, match="subgradient"):
        check_objective(lambda x: np.abs(x).sum(), [1, 2], jac=np.ones_like)


def test_the_objectives_own_exception_passes_through():
    with pytest.raises(ZeroDivisionError):
        check_objective(SQUARE.but(value=lambda x: 1 / 0))


@pytest.mark.parametrize(
    ("obj", "arguments", "error", "name"),
    [
        (L2(1.0), {}, ValueError, "dim"),
        (L2(1.0), {"dim": 0}, ValueError, "dim"),
        (L2(1.0), {"x0": []}, ValueError, "x0"),
        (L2(1.0), {"x0": [np.nan]}, ValueError, "x0"),
        (L2(1.0), {"x0": [1.0], "dim": 2}, ValueError, "x0"),
        (SQUARE, {"dim": 3}, ValueError, "dim"),
        (SQUARE, {"trials": 0}, ValueError, "trials"),
        (SQUARE, {"jac": np.sign}, ValueError, "jac"),
        (np.sum, {"dim": 2, "jac": False}, TypeError, "jac"),
        ("text", {"dim": 2}, TypeError, r"at\(x\)"),
        (off_by(SQUARE, lambda x, g: g[:2]), {}, ValueError, "subgradient"),
    ],
)
def test_refusals(obj, arguments, error, name):
    with pytest.raises(error, match=name):
        check_objective(obj, **arguments)
