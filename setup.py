"""Compiles the samplers.

DEMEST_CHECKED=1 builds them with bounds checks and AddressSanitizer. DEMEST_ONLY=cells,term builds those modules alone.
"""

import multiprocessing
import os
import sys
import sysconfig
from pathlib import Path

import numpy as np
from Cython.Build import cythonize
from setuptools import Extension, setup

CHECKED = os.environ.get("DEMEST_CHECKED") == "1"
WINDOWS = sys.platform == "win32"
IS_X86 = sysconfig.get_platform().endswith("x86_64")
# Each of these is a module of its own, imported only on a processor that has the instructions.
X86_KERNELS = {
    "kernels_avx2": ["-mavx2", "-mfma"],
    "kernels_avx512": ["-mavx2", "-mfma", "-mavx512f", "-mavx512dq", "-mavx512vl", "-mprefer-vector-width=512"],
}
SAMPLER = Path("demest/sampler")
# The filter is one chain of dependent steps, and packing its few numbers into vectors makes it a third slower.
OWN_FLAGS = {} if WINDOWS else X86_KERNELS | {"kalman": ["-fno-tree-vectorize"]}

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
        define_macros=[("NPY_NO_DEPRECATED_API", "NPY_2_0_API_VERSION"), *[("DEMEST_X86_KERNELS", "1")] * IS_X86],
        extra_compile_args=COMPILE + SANITISE + OWN_FLAGS.get(source.stem, []),
        extra_link_args=SANITISE,
    )


sources = [path for path in sorted(SAMPLER.rglob("*.pyx")) if IS_X86 or path.stem not in X86_KERNELS]
if ONLY := os.environ.get("DEMEST_ONLY"):
    sources = [path for path in sources if path.stem in ONLY.split(",")]
setup(
    ext_modules=cythonize(
        [extension(source) for source in sources],
        # Workers that are not forked would run this script again.
        nthreads=os.cpu_count() if multiprocessing.get_all_start_methods()[0] == "fork" and len(sources) > 1 else 0,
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
