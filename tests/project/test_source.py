"""Rules for the source that no linter knows."""

import ast
import graphlib
import pickle
from pathlib import Path

import numba

import tomodsm
from tomodsm.numerics import jit

PACKAGE = Path(tomodsm.__file__).parent
TREES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): ast.parse(path.read_text())
    for path in PACKAGE.rglob("*.py")
}


def test_no_kernel_uses_infinity_or_nan():
    """Kernels are compiled with `fastmath`, under which both are undefined."""
    kernels = [
        (module, node)
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef)
        and {ast.unparse(each) for each in node.decorator_list} & {"kernel", "subroutine", "inlined"}
    ]
    assert len(kernels) > 50
    undefined = {"inf", "nan", "isinf", "isnan", "isfinite"}
    assert [
        f"{module}.{kernel.name}"
        for module, kernel in kernels
        if any(isinstance(node, ast.Attribute) and node.attr in undefined for node in ast.walk(kernel))
    ] == []


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions count too."""
    imports = {
        module: {
            name
            for node in ast.walk(tree)
            if isinstance(node, ast.ImportFrom)
            for name in (node.module, *(f"{node.module}.{each.name}" for each in node.names))
            if name in TREES
        }
        for module, tree in TREES.items()
    }
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(TREES)


def test_a_cache_of_another_version_is_not_unpickled(tmp_path):
    def twice(value):
        return 2 * value

    compiled = jit.kernel(twice)
    index = compiled._cache._cache_file
    index._index_path, index._cache_path = str(tmp_path / "stale.nbi"), str(tmp_path)
    (tmp_path / "stale.nbi").write_bytes(pickle.dumps(numba.__version__) + b"ctomodsm\nAClassThatHasGone\n.")
    assert compiled(3) == 6


def test_a_kernels_cache_is_keyed_on_every_module_that_it_imports():
    for module, tree in TREES.items():
        imported = {
            name
            for node in ast.walk(tree)
            if isinstance(node, ast.ImportFrom)
            for name in (node.module, *(f"{node.module}.{each.name}" for each in node.names))
            if name in TREES
        }
        assert imported <= jit._imports_of(module.removesuffix(".__init__"))
