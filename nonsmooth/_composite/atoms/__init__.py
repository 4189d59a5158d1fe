"""The families of losses of one row's scores."""
