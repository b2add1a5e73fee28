"""The package's shape: imports run one way, and the released interface is still there."""

import ast
import graphlib
import importlib.util
import inspect
import re
from pathlib import Path

import rsfw_jax
from rsfw_jax import experiments, extend, testing, theory

ROOT = Path(rsfw_jax.__file__).parent
LAYERS = [
    "runtime", "inputs", "linalg", "designs", "geometry", "sublevel", "interior", "sets", "objectives",
    "kernels", "sections", "steps", "composite", "derivatives", "solver", "sweeps", "training", "theory",
    "testing", "extend", "", "experiments",
]  # fmt: skip
MEMBERS = {
    "ConvexSet": "contains lmo section_lmo pull_inside",
    "KernelLogistic": "rkhs_ball predict",
    "Sections": "draw",
    "StepRule": "size",
}


def imports_by_module():
    paths = {
        ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in ROOT.rglob("*.py")
    }
    found = {module: set() for module in paths}
    for module, path in paths.items():
        package = ".".join(path.relative_to(ROOT.parent).parent.parts)
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                found[module] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                source = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                names = [f"{source}.{alias.name}" for alias in node.names]
                found[module] |= {name if name in paths else source for name in names}
    return {module: imported & paths.keys() for module, imported in found.items()}


def test_imports_run_one_way():
    def layer(module):
        return LAYERS.index([*module.split("."), ""][1])

    imports = imports_by_module()
    assert "rsfw_jax.solver.solve" in imports["rsfw_jax.solver.task"]
    assert [(user, used) for user in imports for used in imports[user] if layer(used) > layer(user)] == []
    graphlib.TopologicalSorter(imports).prepare()  # Raises on a cycle.


def test_no_folder_is_crowded_and_the_tests_mirror_the_package():
    folders = {path.parent for path in ROOT.rglob("*.py")}
    assert max(len(list(folder.glob("*.py"))) for folder in folders) <= 16
    assert [
        folder for folder in folders if not (Path(__file__).parent / folder.relative_to(ROOT)).is_dir()
    ] == []


def test_experiments_benchmarks_and_examples_use_public_names_only():
    public = {module.__name__: module.__all__ for module in (rsfw_jax, extend, theory, testing, experiments)}
    for folder in (ROOT / "experiments", ROOT.parent / "benchmarks", ROOT.parent / "examples"):
        for path in folder.rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text("utf-8"))):
                if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
                    assert ast.unparse(node.value) == "self" or node.attr in (
                        "_replace",
                        "_asdict",
                        "_fields",
                    ), path
                if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("rsfw_jax"):
                    is_own = folder.name == "experiments" and node.module.startswith("rsfw_jax.experiments")
                    assert is_own or {alias.name for alias in node.names} <= set(
                        public.get(node.module, ())
                    ), path


def call_form(function):
    signature = inspect.signature(function)
    parameters = [
        parameter.replace(annotation=parameter.empty, default=shown(parameter.default))
        for parameter in signature.parameters.values()
        if parameter.name != "self"
    ]
    return str(inspect.Signature(parameters))


def shown(default):
    if default is inspect.Parameter.empty or isinstance(default, int | float | tuple | None):
        return default
    return getattr(default, "__name__", type(default).__name__)


def interface():
    for module in (rsfw_jax, theory, testing, experiments):
        for name in module.__all__:
            thing = getattr(module, name)
            is_plain = (
                inspect.ismodule(thing)
                or inspect.isabstract(thing)
                or name
                in ("DataError", "Status", "Solution", "History", "OptimizerState", "Segment", "State")
            )
            is_module_class = isinstance(thing, type) and not issubclass(thing, tuple)
            yield f"{module.__name__}.{name}" + (
                "" if is_plain else call_form(thing.__init__ if is_module_class else thing)
            )
            for member in MEMBERS.get(name, "").split():
                yield f"{module.__name__}.{name}.{member}{call_form(getattr(thing, member))}"
    yield from (f"rsfw_jax.Solution.{field}" for field in rsfw_jax.Solution.__dataclass_fields__)
    for name in rsfw_jax.Status.__annotations__:
        yield f"rsfw_jax.Status.{name} = {getattr(rsfw_jax.Status, name).code}"


def test_the_public_interface_is_the_released_one():
    """Programs rely on each line of the record: add lines or optional arguments, and change nothing else."""
    assert list(interface()) == (Path(__file__).parent / "interface.txt").read_text("utf-8").splitlines()
