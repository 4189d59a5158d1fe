"""One generator per method, and the parts they share. Private."""

__all__: list[str] = []
