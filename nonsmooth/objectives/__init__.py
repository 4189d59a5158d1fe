"""Losses and penalties. Add them up, scale them, and pass the sum to `nonsmooth.minimize`."""

from ._penalties import L1, L2
from ._term import as_term

__all__ = ["L1", "L2", "as_term"]
