"""Linear losses whose rows stay on a Dask cluster. Needs the extra ``dask``."""

from __future__ import annotations

from typing import Any, TypeVar

from .._core.extras import needs_extra
from ..objectives import AbsAffine
from ..objectives._linear import LinearRisk

with needs_extra("dask"):
    from distributed import Client, get_client

    from ._source import DaskRows

__all__ = ["distribute"]

Loss = TypeVar("Loss", bound=LinearRisk)


def distribute(loss: type[Loss], X: Any, y: Any = None, **keywords: Any) -> Loss:
    """Build a loss whose rows stay on the workers of the current Dask client.

    The rows are read and checked once, now, and spread evenly over the workers. They stay in
    memory for as long as the term exists.

    Parameters
    ----------
    loss : class
        A linear loss of `nonsmooth.objectives`, such as ``BinaryHinge``, or ``AbsAffine``.
    X : Dask array or Dask data frame of shape (n, d)
        An array's blocks may be dense or scipy-sparse, and of unknown size.
    y : Dask collection or array_like of shape (n,) or (n, K)
        Whatever the loss takes as ``y`` (``b`` for ``AbsAffine``), chunked in any way. It is
        matched with ``X`` by position.
    **keywords
        The loss's own keywords. ``sample_weight`` may be a Dask collection too.

    Returns
    -------
    Term
        An instance of ``loss``, for every method but ``"sdca"``. It cannot be pickled.

    Examples
    --------
    >>> import dask.array as da
    >>> from dask.distributed import Client
    >>> from nonsmooth import minimize
    >>> from nonsmooth.dask import distribute
    >>> from nonsmooth.objectives import L2, BinaryHinge
    >>> X = da.from_array([[1, 0], [0, 1], [-1, -1]], chunks=(2, 2))
    >>> with Client(n_workers=2, host="127.0.0.1", dashboard_address=None):
    ...     result = minimize(distribute(BinaryHinge, X, [1, 1, -1]) + L2(0.1))
    >>> result.certified, round(result.fun, 5)
    (True, 0.1)
    """
    if not (isinstance(loss, type) and issubclass(loss, LinearRisk)):
        raise TypeError(
            f"loss must be the class of a linear loss, such as BinaryHinge, got {loss!r}"
        )
    names = "X", "y"
    if issubclass(loss, AbsAffine):
        names = "A", "b"
        y = keywords.pop("b", 0.0) if y is None else y
    elif y is None:
        raise TypeError(f"y is required for {loss.__name__}")
    weights = keywords.get("sample_weight")
    if weights is not None:
        keywords["sample_weight"] = None  # The keyword stays, for a loss that refuses it.
    rows = DaskRows(_current_client(), X, y, weights, names)
    try:
        return loss(rows, None, **keywords)
    except BaseException:
        rows.release()  # A traceback would keep the blocks on the workers.
        raise


def _current_client() -> Client:
    try:
        client = get_client()
    except ValueError:
        raise RuntimeError(
            "distribute needs a Dask client. Start one first: `from dask.distributed import "
            "Client`, then `Client(n_workers=2)` on this machine or `Client(address)` for a cluster"
        ) from None
    if client.asynchronous:
        raise RuntimeError("distribute needs a blocking client, not Client(asynchronous=True)")
    return client
