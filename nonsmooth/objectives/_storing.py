"""A shipped term pickles as its public class and the arguments that make it."""

from __future__ import annotations

import inspect
from functools import cache
from typing import Any

from .._migration import upgrade_term

_FORMAT = 2
# What the classes derive from their arguments. Any other attribute is a user's, and is kept.
_DERIVED = {"dim", "unpenalized", "n_features", "classes"}
_PRIVATE = {"_layout", "_outputs", "_given", "_matrix", "_b"}


class Stored:
    """An argument is the attribute of its name, unless `_data` has it."""

    # The further attributes that a class derives from its arguments.
    _derived: frozenset[str] = frozenset()

    def _data(self) -> dict[str, Any] | None:
        """Return the arguments that are not attributes, or None if they are not here."""
        return {}

    def __getstate__(self) -> Any:
        kind, data = _shipped_class(self), self._data()
        if kind is None or data is None:
            return _FORMAT, None, vars(self)
        return _FORMAT, *_split(kind, vars(self) | data)

    def __setstate__(self, state: Any) -> None:
        kind = _shipped_class(self)
        if isinstance(state, dict):
            parts = _split(kind, upgrade_term(kind.__name__, state)) if kind else (None, state)
            state = _FORMAT, *parts
        if state[0] > _FORMAT:
            raise ValueError(f"this pickle has format {state[0]}, which needs a later nonsmooth")
        _, arguments, attributes = state
        if arguments is not None:
            kind.__init__(self, **arguments)
        vars(self).update(attributes)


def user_state(term: Stored) -> Any:
    """Return the state of a term that is stored as a call: the attributes a user added, if any."""
    names = sorted(vars(term).keys() - _DERIVED - term._derived)
    return (_FORMAT, None, {name: vars(term)[name] for name in names}) if names else None


def _shipped_class(term: Stored) -> Any:
    """Return the class of ours that takes the term's arguments. A user's may derive from it."""
    ours = (kind for kind in type(term).__mro__ if kind.__module__ == __package__)
    return next((kind for kind in ours if not inspect.isabstract(kind)), None)


@cache
def _parameters(kind: type) -> tuple[str, ...]:
    return tuple(inspect.signature(kind).parameters)


def _split(kind: Any, values: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    arguments = {name: values[name] for name in _parameters(kind)}
    others = values.keys() - arguments.keys() - _DERIVED - _PRIVATE - kind._derived
    return arguments, {name: values[name] for name in sorted(others)}
