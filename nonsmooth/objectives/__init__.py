"""Losses and penalties. Add them up, scale them, and pass the sum to `nonsmooth.minimize`."""

from ._affine import AbsAffine, MaxAffine
from ._binary import BinaryHinge, Logistic, SquaredHinge
from ._function import Function
from ._multiclass import MulticlassHinge
from ._multilabel import MultilabelHinge
from ._penalties import L1, L2
from ._regression import EpsilonInsensitive, Huber, Pinball, Poisson, Squared
from ._term import Term, as_term

__all__ = [
    "L1",
    "L2",
    "AbsAffine",
    "BinaryHinge",
    "EpsilonInsensitive",
    "Function",
    "Huber",
    "Logistic",
    "MaxAffine",
    "MulticlassHinge",
    "MultilabelHinge",
    "Pinball",
    "Poisson",
    "Squared",
    "SquaredHinge",
    "Term",
    "as_term",
]

for _name in __all__:  # Pickles name them by this module.
    globals()[_name].__module__ = __name__
