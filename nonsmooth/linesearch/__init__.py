"""The line searches behind the option ``line_search``. Private."""

__all__: list[str] = []
