"""From arguments to a problem and a route, and the table of methods."""
