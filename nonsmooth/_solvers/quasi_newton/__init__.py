"""The paper's Algorithms 1 and 2, their metrics, and OWL-QN."""
