"""Compiled kernels. They release the GIL and trust only checked indices."""
