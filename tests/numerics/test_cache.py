"""Compiled kernels are never taken from a cache that other code or another processor filled."""

import ast
import shutil
from pathlib import Path

import numba
import pytest

import dkrun
from dkrun.numerics.compiled import KERNEL_FOLDERS, fingerprint

PACKAGE = Path(dkrun.__file__).parent
DECORATORS = {"kernel", "large_kernel", "inner", "inline"}


@pytest.mark.parametrize(
    "file", ["numerics/buffers.py", "numerics/streams.py", "solvers/stepping/clock.py"]
)
def test_a_change_to_a_constant_changes_the_hash(tmp_path, file):
    copy = shutil.copytree(PACKAGE, tmp_path / "copy", ignore=shutil.ignore_patterns("__pycache__"))
    assert fingerprint(copy) == fingerprint(PACKAGE)
    (copy / file).write_bytes((copy / file).read_bytes() + b"BLOCK = 512\n")
    assert fingerprint(copy) != fingerprint(PACKAGE)


@pytest.mark.parametrize(("name", "value"), [("CPU_NAME", "other"), ("CPU_FEATURES", "+other")])
def test_another_processor_changes_the_hash(monkeypatch, name, value):
    before = fingerprint(PACKAGE)
    monkeypatch.setattr(numba.config, name, value)
    assert fingerprint(PACKAGE) != before


def test_kernels_use_nothing_from_outside_the_hashed_folders():
    homes = set()
    for source in PACKAGE.rglob("*.py"):
        tree = ast.parse(source.read_text(encoding="utf-8")).body
        imports = [node for node in tree if isinstance(node, ast.ImportFrom)]
        origins = {a.name: f"{node.module}.{a.name}" for node in imports for a in node.names}
        for node in tree:
            if DECORATORS & set(map(ast.unparse, getattr(node, "decorator_list", ()))):
                homes.add(source.relative_to(PACKAGE).parts[0])
                used = {n.id for line in node.body for n in ast.walk(line) if hasattr(n, "id")}
                ours = (origins[name].split(".") for name in used & origins.keys())
                homes |= {path[1] for path in ours if path[0] == "dkrun"}
    assert homes == set(KERNEL_FOLDERS)
