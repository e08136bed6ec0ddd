"""The public names and signatures, pinned in data/interface.txt.

A released line never changes, but for new optional parameters at its end. After an addition, write the file anew with
`python -m tests.test_public_interface`, and check that the difference only adds.
"""

import ast
import dataclasses
import inspect
from functools import cached_property
from pathlib import Path

import ecops
import ecops.testing
import ecops.testing.dense
import ecops.testing.strategies
from ecops.operators import Condensed, CrossProducts, FixedFactor, RandomFactor
from ecops.reports import Report

PINNED = Path(__file__).parent / "data" / "interface.txt"
MODULES = (ecops, ecops.operators, ecops.testing, ecops.testing.dense, ecops.testing.strategies)
HOOKS = ("_apply", "_apply_transpose", "_diagonal", "_inverse", "_logdet", "_power", "_row_groups")
# Results come from the library's functions, so their constructors are private.
RESULTS = (ecops.Fit, ecops.Design, ecops.Estimate, ecops.TestResult, ecops.WansbeekKapteyn)
RESULTS += (ecops.Columns, ecops.Regression, Condensed, CrossProducts, FixedFactor, RandomFactor)


def parameters(function):
    signature = inspect.signature(function)
    bare = [parameter.replace(annotation=parameter.empty) for parameter in signature.parameters.values()]
    return str(signature.replace(parameters=bare, return_annotation=signature.empty))


def members(cls):
    inherited = set() if cls is ecops.Operator or not issubclass(cls, ecops.Operator) else set(ecops.Operator.__mro__)
    owners = [owner for owner in cls.__mro__ if owner.__module__.startswith("ecops") and owner not in inherited]
    names = {name for owner in owners for name in vars(owner)} | set(getattr(cls, "_fields", ()))
    names |= {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    for name in sorted(names):
        if not name.startswith("_") or (cls is ecops.Operator and name in HOOKS):
            member = inspect.getattr_static(cls, name, None)
            is_method = inspect.isfunction(member) or isinstance(member, classmethod)
            yield name + (
                parameters(getattr(cls, name)) if is_method and not isinstance(member, cached_property) else ""
            )


def interface():
    described = set()
    for module in MODULES:
        for name in sorted(module.__all__):
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(value) and value not in described:
                described.add(value)
                has_constructor = value not in RESULTS and not issubclass(value, Exception)
                maker = value.__new__ if issubclass(value, tuple) else value.__init__
                yield path + (parameters(maker) if has_constructor and inspect.isfunction(maker) else "")
                yield from (f"{path}.{member}" for member in members(value))
            else:
                yield path + (parameters(value) if inspect.isfunction(value) else "")
    yield from (f"ecops.reports.Report.{member}" for member in members(Report))  # what `summary` and `compare` return


def test_public_names_and_signatures_are_the_pinned_ones():
    assert list(interface()) == PINNED.read_text().splitlines()


def test_the_models_take_no_private_name_from_the_algebra():
    sources = (path.read_text(encoding="utf-8") for path in (Path(ecops.__file__).parent / "models").glob("*.py"))
    imports = (node for source in sources for node in ast.walk(ast.parse(source)) if isinstance(node, ast.ImportFrom))
    algebra = ("ecops.operators", "ecops.covariance", "ecops.estimators")
    taken = {alias.name for node in imports if node.module.startswith(algebra) for alias in node.names}
    assert taken <= {*ecops.__all__, *ecops.operators.__all__}


def test_a_fit_has_its_documented_fields():
    fit = ecops.Fit.from_estimates([1.0], [[1.0]])
    fields = "name nobs df_resid ssr rsquared loglik converged intercept errors at_boundary dropped_columns"
    assert set(fields.split()) == {name for name in vars(fit) if not name.startswith("_")}


if __name__ == "__main__":
    PINNED.write_text("\n".join(interface()) + "\n")
