"""Installs the last commit in each way that a user might, and runs the README's first example there.

The ways are a wheel built from the sdist, the git URL and the sdist itself, each on every Python given, and the wheel
with the lowest versions that pyproject.toml allows, on the first Python. Each has a new environment outside the
checkout. It needs git, a C compiler, the `build` package and a package index, and compiles three times for each Python.
"""

import argparse
import os
import re
import subprocess
import sys
import tarfile
import tempfile
import tomllib
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
WAYS = ("wheel", "lowest", "git", "sdist")
SOURCE_SUFFIXES = (".c", ".h", ".pyx", ".pxd", ".pxi")
# Unless told not to, Python quietly replaces the C locale's ASCII by UTF-8.
C_LOCALE = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}


def run(*command: str | Path, cwd: Path, **variables: str) -> None:
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"} | variables
    done = subprocess.run(command, cwd=cwd, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    if done.returncode:
        sys.exit(f"{done.stdout.decode(errors='replace')}\nFailed: {' '.join(map(str, command))}")


def new_environment(python: str, folder: Path) -> Path:
    run(python, "-m", "venv", folder / "venv", cwd=folder)
    return folder / "venv" / ("Scripts" if os.name == "nt" else "bin") / "python"


def build_sdist(clone: Path) -> Path:
    run(sys.executable, "-m", "build", "--sdist", cwd=clone)
    (sdist,) = (clone / "dist").iterdir()
    with tarfile.open(sdist) as archive:
        if generated := [name for name in archive.getnames() if name.endswith((".c", ".so", ".pyd"))]:
            sys.exit(f"The sdist holds generated files: {generated}")
    return sdist


def build_wheel(python: Path, sdist: Path, folder: Path) -> Path:
    run(python, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", folder, sdist, cwd=folder)
    (wheel,) = folder.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        if sources := [name for name in archive.namelist() if name.endswith(SOURCE_SUFFIXES)]:
            sys.exit(f"The wheel holds C or Cython sources: {sources}")
    return wheel


def lowest_versions(clone: Path) -> list[str]:
    project = tomllib.loads((clone / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    return [requirement.replace(">=", "==") for requirement in project["dependencies"]]


def first_example(clone: Path) -> str:
    block = re.search(r"^```python\n(.*?)^```", (clone / "README.md").read_text(encoding="utf-8"), re.M | re.S)
    return block[1] if block else sys.exit("The README has no example in Python.")


def check(pythons: list[str], ways: list[str], work: Path) -> None:
    clone = work / "clone"
    run("git", "clone", ROOT, clone, cwd=work)
    example, sdist = first_example(clone), build_sdist(clone)
    print(f"built {sdist.name}", flush=True)
    wheels: dict[str, Path] = {}
    for way in ways:
        for name in pythons[:1] if way == "lowest" else pythons:
            folder = Path(tempfile.mkdtemp(prefix=f"{way}-", dir=work))
            python = new_environment(name, folder)
            if way in ("wheel", "lowest") and name not in wheels:
                wheels[name] = build_wheel(python, sdist, folder)
            # The clone's URL, since the checkout may have moved on to another commit.
            target = {"git": f"git+{clone.as_uri()}", "sdist": sdist}.get(way) or wheels[name]
            pins = lowest_versions(clone) if way == "lowest" else []
            run(python, "-m", "pip", "install", "--no-compile", target, *pins, cwd=folder)
            (folder / "example.py").write_text(example, encoding="utf-8")
            for locale in ({}, C_LOCALE):
                run(python, "example.py", cwd=folder, MPLBACKEND="Agg", **locale)
            print(f"passed: {way} on {name}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pythons", nargs="+", help="commands or absolute paths, oldest Python first")
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=WAYS)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="demest-release-") as work:
        check(arguments.pythons, arguments.ways, Path(work))
