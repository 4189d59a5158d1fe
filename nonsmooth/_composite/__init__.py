"""Losses of affine scores: matrices, blocks of rows, shards, atoms and the dual form."""
