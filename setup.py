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
# Cython's support for memoryviews is most of a kernel's C code, so one module holds it for all.
SHARED = "nonsmooth._kernels._shared"
Path("build").mkdir(exist_ok=True)
kernels.append(Extension(SHARED, ["build/_shared.c"], extra_compile_args=FLAGS[1:]))
if __name__ == "__main__":  # Cython's workers may import this file.
    cores = os.cpu_count() or 1
    modules = cythonize(
        kernels, build_dir="build", nthreads=cores, shared_utility_qualified_name=SHARED
    )
    setup(ext_modules=modules, options={"build_ext": {"parallel": cores}})
