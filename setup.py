"""Builds each file of nonsmooth/_kernels as a module. The rest is in pyproject.toml."""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

# Debugging symbols would take a quarter of the build's time and most of a wheel.
FLAGS = [] if os.name == "nt" else ["-O3", "-g0"]

kernels = [
    Extension(f"nonsmooth._kernels.{path.stem}", [path.as_posix()], extra_compile_args=FLAGS)
    for path in sorted(Path("nonsmooth", "_kernels").glob("*.pyx"))
]
setup(
    ext_modules=cythonize(kernels, build_dir="build"),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
