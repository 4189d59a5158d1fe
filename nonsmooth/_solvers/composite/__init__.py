"""Methods that use the dual form of a linear model, and their certificate."""
