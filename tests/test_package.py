"""The package's shape: imports run one way, and the released interface is still there."""

import ast
import graphlib
import importlib.util
import inspect
from pathlib import Path

import rsfw_jax
from rsfw_jax import experiments, testing, theory

ROOT = Path(rsfw_jax.__file__).parent
LAYERS = [
    "linalg",
    "sets",
    "objectives",
    "sections",
    "steps",
    "solver",
    "theory",
    "testing",
    "",
    "experiments",
]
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
    assert "rsfw_jax.solver.loop" in imports["rsfw_jax.solver.task"]
    assert [(user, used) for user in imports for used in imports[user] if layer(used) > layer(user)] == []
    graphlib.TopologicalSorter(imports).prepare()  # Raises on a cycle.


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
                or name in ("DataError", "Status", "Solution")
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
