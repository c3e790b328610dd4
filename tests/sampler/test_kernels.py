"""Each set of vector kernels that this processor can run."""

import math
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from demest.sampler import kernels

TINY, HUGE = 5e-324, sys.float_info.max


def libm(function, values):
    def one(x):
        try:
            return getattr(math, function)(x)
        except OverflowError:
            return math.inf
        except ValueError:
            return -math.inf if x == 0 else math.nan

    return np.array([one(x) for x in values])


@pytest.mark.parametrize("path", kernels.available)
def test_exp(path):
    extremes = [0, -0.0, TINY, 709.78, 709.79, -708.4, -745.13, -745.14, HUGE, -HUGE, np.inf, -np.inf, np.nan]
    x = np.r_[extremes, np.linspace(-750, 712, 20_001), np.linspace(-1, 1, 5001), extremes]
    np.testing.assert_allclose(kernels.elementwise(path, "exp", x), libm("exp", x), rtol=1e-15, atol=TINY)


@pytest.mark.parametrize("path", kernels.available)
def test_log(path):
    extremes = [0, -0.0, TINY, sys.float_info.min, 1, np.nextafter(1, 0), HUGE, -1, np.inf, -np.inf, np.nan]
    x = np.r_[extremes, np.geomspace(1e-320, 1e308, 20_001), np.linspace(0.5, 2, 5001), extremes]
    np.testing.assert_allclose(kernels.elementwise(path, "log", x), libm("log", x), rtol=1e-15)


def test_the_floating_point_mode_is_left_alone():
    assert sys.float_info.min / 4 * 4 == sys.float_info.min


@pytest.mark.parametrize("path", [path for path in kernels.available if path != kernels.chosen])
def test_the_other_paths_sample_the_same_posterior(path):
    answers = Path(__file__).with_name("test_known_answers.py")
    command = [sys.executable, "-m", "pytest", str(answers), "-k", "side_by_side or great_deal or without_exposure"]
    run = subprocess.run(command, env=os.environ | {"DEMEST_KERNELS": path}, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout
