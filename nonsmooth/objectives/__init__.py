"""Losses and penalties. Add them up, scale them, and pass the sum to `nonsmooth.minimize`."""

from ._affine import AbsAffine, MaxAffine
from ._atom import from_prox
from ._binary import BinaryHinge, Logistic, SquaredHinge
from ._compose import compose
from ._function import Function
from ._largest import SumLargest
from ._multiclass import MulticlassHinge, Multinomial
from ._multilabel import MultilabelHinge
from ._norms import GroupL2, LInf
from ._penalties import L1, L2
from ._quadratic import Linear, Quadratic
from ._regression import EpsilonInsensitive, Huber, Pinball, Poisson, Squared
from ._spectral import MaxEigenvalue, NuclearNorm
from ._term import Term, as_term
from ._variation import TotalVariation

__all__ = [
    "L1",
    "L2",
    "AbsAffine",
    "BinaryHinge",
    "EpsilonInsensitive",
    "Function",
    "GroupL2",
    "Huber",
    "LInf",
    "Linear",
    "Logistic",
    "MaxAffine",
    "MaxEigenvalue",
    "MulticlassHinge",
    "MultilabelHinge",
    "Multinomial",
    "NuclearNorm",
    "Pinball",
    "Poisson",
    "Quadratic",
    "Squared",
    "SquaredHinge",
    "SumLargest",
    "Term",
    "TotalVariation",
    "as_term",
    "compose",
    "from_prox",
]

for _name in __all__:  # Pickles name them by this module.
    globals()[_name].__module__ = __name__
