"""The exact and the Wolfe search, and the line that they see."""
