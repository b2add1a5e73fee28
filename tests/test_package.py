"""The package's shape: imports run one way, and the released interface is still there."""

import ast
import graphlib
import importlib.util
import inspect
import re
from pathlib import Path

from places import ROOT

import rsfw_jax
from rsfw_jax import experiments, extend, testing, theory

PACKAGE = Path(rsfw_jax.__file__).parent
LAYERS = [
    "runtime", "inputs", "linalg", "designs", "geometry", "sublevel", "blocks", "sets", "objectives",
    "kernels", "sections", "steps", "methods", "composite", "derivatives", "driver", "sweeps", "training",
    "theory", "testing", "extend", "", "experiments",
]  # fmt: skip
MODULES = rsfw_jax, theory, testing, experiments, extend
# Users are handed these, or reach them through one of their own methods. Their constructors are private.
NOT_CONSTRUCTED = """
    DataError Status Solution History OptimizerState Segment State Cause Geometry Gradient Lifted Metric Move
    Oracle Position
""".split()  # noqa: SIM905
# They check arguments, write files and tell the doctor what to time, and are no part of a method.
SHARED_WITH_EXPERIMENTS = {
    "rsfw_jax.inputs": ["checks"],
    "rsfw_jax.runtime.files": ["atomically"],
    "rsfw_jax.runtime.devices.platforms": ["costs"],
    "rsfw_jax.runtime.lanes": ["inner_loop"],
}


def imports_by_module():
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in PACKAGE.rglob("*.py")
    }
    found = {module: set() for module in paths}
    for module, path in paths.items():
        package = ".".join(path.relative_to(PACKAGE.parent).parent.parts)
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
    assert "rsfw_jax.driver.task" in imports["rsfw_jax.driver.solve"]
    assert [(user, used) for user in imports for used in imports[user] if layer(used) > layer(user)] == []
    graphlib.TopologicalSorter(imports).prepare()  # Raises on a cycle.


def test_no_folder_is_crowded_and_the_tests_mirror_the_package():
    folders = {path.parent for path in PACKAGE.rglob("*.py")}
    assert max(len(list(folder.glob("*.py"))) for folder in folders) <= 16
    assert [
        folder for folder in folders if not (Path(__file__).parent / folder.relative_to(PACKAGE)).is_dir()
    ] == []


def test_experiments_benchmarks_and_examples_use_public_names_only():
    public = {module.__name__: module.__all__ for module in MODULES}
    for folder in (PACKAGE / "experiments", ROOT / "benchmarks", ROOT / "examples"):
        allowed = public | (SHARED_WITH_EXPERIMENTS if folder.name == "experiments" else {})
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
                        allowed.get(node.module, ())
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


def reference():
    """Each name of the manual's reference, with the members that it lists."""
    text = "".join(page.read_text("utf-8") for page in (ROOT / "docs" / "reference").glob("*.md"))
    entries = re.findall(r"^::: (\S+)\n(?: +options:\n +members: \[(.*)\])?", text, re.MULTILINE)
    return {name: members.replace(",", " ").split() for name, members in entries}


def public_names():
    return {f"{each.__name__}.{name}": getattr(each, name) for each in MODULES for name in each.__all__}


def test_the_reference_has_an_entry_for_every_public_name():
    things = {name: thing for name, thing in public_names().items() if not inspect.ismodule(thing)}
    assert reference().keys() == things.keys()


def member_form(kind, name):
    if name in getattr(kind, "__dataclass_fields__", ()):
        return ""
    member = getattr(kind, name)
    if isinstance(member, extend.Cause):
        return f" = {member.value}"
    return call_form(member) if inspect.isroutine(member) and callable(member) else ""


def interface():
    members = reference()
    for name, thing in public_names().items():
        is_plain = inspect.ismodule(thing) or inspect.isabstract(thing)
        is_module_class = isinstance(thing, type) and not issubclass(thing, tuple)
        if is_plain or name.rpartition(".")[2] in NOT_CONSTRUCTED:
            yield name
        else:
            yield name + call_form(thing.__init__ if is_module_class else thing)
        yield from (f"{name}.{member}{member_form(thing, member)}" for member in members.get(name, ()))
    yield from (f"rsfw_jax.Solution.{field}" for field in rsfw_jax.Solution.__dataclass_fields__)
    for name in rsfw_jax.Status.__annotations__:
        yield f"rsfw_jax.Status.{name} = {getattr(rsfw_jax.Status, name).code}"


def test_the_public_interface_is_the_released_one():
    """Programs rely on each line of the record: add lines or optional arguments, and change nothing else."""
    assert list(interface()) == (Path(__file__).parent / "interface.txt").read_text("utf-8").splitlines()
