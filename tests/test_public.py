"""The public interface is a promise. After a deliberate change, `python -m tests.test_public` rewrites public.txt."""

import inspect
import subprocess
import sys
from dataclasses import fields, is_dataclass
from pathlib import Path

import dembase
import demest
import demlife
from demest import examples
from demest.account.fit import AccountFit, AccountProjection
from demest.account.simulation import AccountSimulation
from demest.results.counts_fit import CountsFit
from demest.results.results import Results
from demest.results.summary import Summary
from demest.spec.base import Spec
from demest.spec.literals import VOCABULARY

PINNED = Path(__file__).with_name("public.txt")
PACKAGES = ("dembase", "demlife", "demest")
# Functions return these, so their members are public but their constructors are not.
UNEXPORTED = (Summary, CountsFit, AccountFit, AccountProjection, AccountSimulation)
RETURNED = (*UNEXPORTED, Results, demest.Backtest, demest.SimulationStudy)
# The three packages share this, and its docstring says that it may change.
INTERNAL = {"dimensions"}
SLOW_TO_IMPORT = ["arviz", "formulaic", "h5netcdf", "h5py", "matplotlib", "openpyxl", "tqdm", "xarray"] + [
    f"scipy.{name}" for name in ("integrate", "interpolate", "linalg", "optimize", "sparse", "special", "stats")
]


def public_things():
    for module in (dembase, demlife, demest, examples):
        for name in sorted(module.__all__):
            if not inspect.ismodule(thing := getattr(module, name)):
                yield f"{module.__name__}.{name}", thing
    for cls in UNEXPORTED:
        yield f"(returned) {cls.__name__}", cls


def public_bases(cls):
    public = [thing for _, thing in public_things()]
    return [base for base in cls.__mro__[1:] if base in public]


def members(cls):
    """The methods and properties of a class, less those that it has from a public class or from Python's own."""
    if not inspect.isclass(cls):
        return
    inherited = {owner for base in public_bases(cls) for owner in base.__mro__}
    data = {field.name for field in fields(cls)} if is_dataclass(cls) else set()
    for name in dir(cls):
        owner = next(base for base in cls.__mro__ if name in vars(base))
        ours = owner.__module__.split(".")[0] in PACKAGES and owner not in inherited
        member = vars(owner)[name]
        if ours and not name.startswith("_") and name not in data and hasattr(member, "__get__"):
            yield name, getattr(cls, name)


def arguments(function, *, skip_self=False):
    parameters = list(inspect.signature(function).parameters.values())[skip_self:]
    return str(inspect.Signature([parameter.replace(annotation=parameter.empty) for parameter in parameters]))


def listing():
    for name, thing in public_things():
        if not inspect.isclass(thing):
            yield name + arguments(thing)
            continue
        constructed = not issubclass(thing, (*RETURNED, Exception))
        bases = "".join(f", a {base.__name__}" for base in public_bases(thing)[:1])
        yield name + (arguments(thing) if constructed else "") + bases
        for member_name, member in members(thing):
            if member_name not in INTERNAL:
                call = arguments(member, skip_self=inspect.isfunction(member)) if callable(member) else ""
                yield f"    .{member_name}{call}"


def test_the_names_and_signatures_are_those_promised():
    assert list(listing()) == PINNED.read_text(encoding="utf-8").splitlines()


def test_everything_public_has_a_docstring():
    def lacks_one(thing):
        # A dataclass without a docstring is given its signature as one.
        return not thing.__doc__ or thing.__doc__.startswith(f"{thing.__name__}(")

    lacking = [name for name, thing in public_things() if lacks_one(thing)]
    for name, thing in public_things():
        lacking += [f"{name}.{member_name}" for member_name, member in members(thing) if not inspect.getdoc(member)]
    assert lacking == []


def test_every_word_of_the_model_language_is_exported():
    words = {name for name, word in VOCABULARY.items() if inspect.isclass(word) and issubclass(word, Spec)}
    assert "DLM" in words and words - set(demest.__all__) == set()


def test_each_import_loads_no_package_above_it_and_no_slow_library():
    script = f"""
import sys
packages = {PACKAGES}
for k, package in enumerate(packages):
    __import__(package)
    print(*(f"{{package}} loads {{name}}." for name in [*packages[k + 1 :], *{SLOW_TO_IMPORT}] if name in sys.modules))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == ""


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in listing()), encoding="utf-8")
