"""Compiles the samplers.

DEMEST_CHECKED=1 builds them with bounds checks and AddressSanitizer. DEMEST_ONLY=cells,term builds those modules alone.
"""

import os
import sys
import sysconfig
from pathlib import Path

import numpy as np
from Cython.Build import cythonize
from setuptools import Extension, setup

CHECKED = os.environ.get("DEMEST_CHECKED") == "1"
WINDOWS = sys.platform == "win32"
# The AVX2 kernels are a module of their own, imported only on a processor that has the instructions.
HAS_AVX2_PATH = sysconfig.get_platform().endswith("x86_64")
SAMPLER = Path("demest/sampler")

# Neither -fno flag changes a result or the floating-point mode; they let loops with sqrt or a choice be vectorised.
COMPILE = ["/O2"] if WINDOWS else ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math", "-fno-wrapv"]
SANITISE = ["-fsanitize=address", "-g"] if CHECKED else []


def extension(source: Path) -> Extension:
    numpy_folder = Path(np.__file__).parent
    return Extension(
        ".".join(source.with_suffix("").parts),
        [source.as_posix()],
        depends=[(SAMPLER / "elementary.h").as_posix()],
        include_dirs=[np.get_include(), SAMPLER.as_posix()],
        library_dirs=[str(numpy_folder / "random" / "lib"), str(numpy_folder / "_core" / "lib")],
        libraries=["npyrandom", "npymath", *([] if WINDOWS else ["m"])],
        define_macros=[("NPY_NO_DEPRECATED_API", "NPY_2_0_API_VERSION"), *[("DEMEST_AVX2", "1")] * HAS_AVX2_PATH],
        extra_compile_args=COMPILE + SANITISE + (["-mavx2", "-mfma"] if source.stem.endswith("avx2") else []),
        extra_link_args=SANITISE,
    )


sources = [path for path in sorted(SAMPLER.rglob("*.pyx")) if HAS_AVX2_PATH or not path.stem.endswith("avx2")]
if ONLY := os.environ.get("DEMEST_ONLY"):
    sources = [path for path in sources if path.stem in ONLY.split(",")]
setup(
    ext_modules=cythonize(
        [extension(source) for source in sources],
        build_dir="build/checked" if CHECKED else "build/cython",
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
            "auto_pickle": False,
            "binding": False,
        },
    ),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
