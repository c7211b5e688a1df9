"""Builds the optional compiled back end. Everything else is in setup.cfg."""

import sys
from glob import glob

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError

SOURCES = "gpytorch_sparsegrid/linalg/csrc"


class BuildWithThreads(build_ext):
    """With OpenMP on Linux, where it shares PyTorch's threads. Elsewhere a second copy of OpenMP can crash."""

    def build_extension(self, extension):
        plain = extension.extra_compile_args
        if sys.platform == "linux":
            extension.extra_compile_args, extension.extra_link_args = [*plain, "-fopenmp"], ["-fopenmp"]
            try:
                return super().build_extension(extension)
            except CCompilerError:
                extension.extra_compile_args, extension.extra_link_args = plain, []
        return super().build_extension(extension)


setup(
    ext_modules=[
        Extension(
            "gpytorch_sparsegrid.linalg._compiled",
            [f"{SOURCES}/module.cpp"],
            depends=sorted(glob(f"{SOURCES}/*.h")),
            define_macros=[("Py_LIMITED_API", "0x030B0000")],
            extra_compile_args=["-std=c++17", "-O3", "-g0", "-fopenmp-simd", "-ffp-contract=fast", "-fno-exceptions"],
            py_limited_api=True,
            optional=True,  # without a compiler the PyTorch twin does the work
        )
    ],
    cmdclass={"build_ext": BuildWithThreads},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
