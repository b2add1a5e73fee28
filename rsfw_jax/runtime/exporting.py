"""Names for the package's pytrees, without which `jax.export` cannot serialise a function of them."""

import functools
import sys

import jax.export

_PACKAGE = __name__.partition(".")[0]


@functools.cache
def _register(kind: type, name: str) -> None:
    if issubclass(kind, tuple):
        jax.export.register_namedtuple_serialization(kind, serialized_name=name)
    else:
        jax.export.register_pytree_node_serialization(
            kind,
            serialized_name=name,
            serialize_auxdata=lambda _: b"",
            deserialize_auxdata=lambda _: None,
            from_children=lambda _, children: kind(*children),
        )


def register_for_export(*others: type) -> None:
    """Register `others`, which have no static fields, and all our named tuples, which a state may hold.

    A class with a public name is stored under that name, so that it may move to another module.
    """
    modules = [module for name, module in list(sys.modules.items()) if name.startswith(f"{_PACKAGE}.")]
    tuples = {
        kind
        for module in modules
        for kind in vars(module).values()
        if isinstance(kind, type) and kind.__module__ == module.__name__ and hasattr(kind, "_fields")
    }
    for kind in (*tuples, *others):
        is_public = getattr(sys.modules[_PACKAGE], kind.__name__, None) is kind
        _register(kind, f"{_PACKAGE if is_public else kind.__module__}.{kind.__name__}")
