import ast
import copy
import os
import pickle
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Annotated, Any

import numba
import numpy as np
import pytest

import qahc_env.compiled.jit
from qahc_env.compiled import cache
from qahc_env.compiled.packed import Floats, Matrix, Packed, assign, clear, copy_at, record, table

ROW = record(index=int, on=bool, value=float)


class Inner(Packed):
    values: Floats
    count: int


class Outer(Packed):
    flag: bool
    grid: Matrix
    inner: Inner
    rows: Annotated[Any, ROW, 1]
    nothing: Floats
    scale: float


@pytest.fixture
def pack():
    inner, rows = Inner(values=[1, 2, 3], count=7), table(ROW, 2, index=[1, 0], on=[False, True], value=[0.5, 1.5])
    return Outer(grid=np.arange(6).reshape(2, 3), inner=inner, rows=rows, nothing=[], scale=2.0)


@numba.njit
def change(stack, index):
    pack = copy_at(stack, index)
    for row in pack.rows:
        if row.on:
            pack.inner.values[row.index] = row.value * pack.scale + pack.grid[1, 2] + len(pack.nothing)
    pack.inner.count += 1
    pack.flag = True


@numba.njit
def assign_and_clear(target, source):
    assign(target, source)
    clear(target)


def test_kernels_and_python_see_the_same_fields_of_one_copy(pack):
    stack = pack.repeat(3)
    change(stack, 1)
    assert stack.inner.values.tolist() == [[1, 2, 3], [8, 2, 3], [1, 2, 3]]
    assert (stack.inner.count.tolist(), stack.flag.tolist()) == ([7, 8, 7], [False, True, False])
    assert stack.at(1).inner.count == 8 and pack.inner.count == 7


@pytest.mark.parametrize("clone", [Outer.copy, copy.deepcopy, lambda pack: pickle.loads(pickle.dumps(pack))])
def test_a_copy_is_a_value_of_its_own(pack, clone):
    assert pack.inner.values[0] == 1  # a view that is cached must not be carried over
    other = clone(pack)
    change(other, 0)
    assert (pack.inner.values[0], other.inner.values[0]) == (1, 8)


def test_assign_copies_everything_and_clear_only_zeroes_scalars(pack):
    other = pack.copy()
    other.grid, other.inner = 9, Inner(values=[4, 5, 6], count=1)
    assign_and_clear(pack, other)
    assert (pack.grid == 9).all() and pack.inner.values.tolist() == [4, 5, 6]
    assert (pack.scale, pack.inner.count, other.scale) == (0, 1, 2)


def test_a_misspelt_field_or_a_wrong_shape_is_an_error(pack):
    with pytest.raises(AttributeError, match="scael"):
        pack.scael = 1
    with pytest.raises(AttributeError, match="cuont"):
        Inner(values=[], cuont=1)
    with pytest.raises(ValueError, match="broadcast"):
        pack.inner.values = [1, 2]


@pytest.fixture
def little_package(tmp_path):
    """Our compiler under two kernels in two files. Running it gives their result, and whether it compiled."""
    package = tmp_path / "qahc_env"
    shutil.copytree(Path(qahc_env.compiled.__file__).parent, package / "compiled")
    (package / "__init__.py").touch()
    (package / "physics").mkdir()
    head = "from qahc_env.compiled.jit import kernel\n"
    (package / "physics/caller.py").write_text(
        f"{head}from qahc_env.physics.callee import g\n@kernel\ndef f(): return g()\n"
    )
    (package / "physics/callee.py").write_text(f"{head}@kernel\ndef g(): return 1\n")

    def run(**variables):
        command = [sys.executable, "-B", "-c", "from qahc_env.physics.caller import f; print(f())"]
        variables = os.environ | {"NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": str(tmp_path / "user")} | variables
        done = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True, check=True)
        return int(done.stdout), "compiling" in done.stderr

    return package, run


def test_the_cache_serves_until_a_callee_in_another_file_changes(little_package):
    package, run = little_package
    assert run() == (1, True)
    (package / "plot.py").write_text("COLOUR = 'red'")
    assert run() == (1, False)
    (package / "physics/callee.py").write_text(
        (package / "physics/callee.py").read_text().replace("return 1", "return 2")
    )
    (earlier,) = (package / "__pycache__").iterdir()
    os.utime(earlier, (0, 0))
    assert run() == (2, True)
    assert len(list((package / "__pycache__").iterdir())) == 1


def test_a_separate_kernel_is_compiled_when_it_is_reached_and_again_after_an_interrupt(little_package):
    package, run = little_package
    (package / "physics/callee.py").write_text("""
from qahc_env.compiled.jit import separate_kernel
@separate_kernel
def double(values): values[0] *= 2
@separate_kernel
def never_reached(values): values[0] = object()
""")
    (package / "physics/caller.py").write_text("""
import numpy as np
from unittest import mock
from qahc_env.physics.callee import double, never_reached
from qahc_env.compiled.jit import kernel
@kernel
def g(values):
    if values[0] < 0:
        never_reached(values)
    double(values)
def f():
    values = np.array([3])
    try:
        with mock.patch.object(double.compiled, "compile", side_effect=KeyboardInterrupt):
            g(values)
    except KeyboardInterrupt:
        values += 10
    g(values)
    return values[0]
""")
    assert [run(), run()] == [(26, True), (26, False)]


def test_lanes_are_picked_alike_on_a_processor_without_vector_extensions(little_package):
    package, run = little_package
    (package / "physics/caller.py").write_text("""
import numpy as np
from qahc_env.compiled.jit import kernel
from qahc_env.compiled.blocks import load, pick, store
@kernel
def g(values, positions): store(values, 0, pick(load(values, 0), load(positions, 0)))
def f():
    digits = np.arange(1.0, 9.0)
    g(digits, np.array([7, 0, 0.9, 3, 2.5, 6, 1, 4]))
    return "".join(f"{digit:.0f}" for digit in digits)
""")
    assert run()[0] == run(NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="")[0] == 81143725


def test_a_damaged_cache_file_is_compiled_again(little_package):
    package, run = little_package
    run()
    for pattern, damage in (
        ("caller*.nbi", lambda content: b""),
        ("*.nbc", lambda content: content[: len(content) // 2]),
        ("caller*.nbc", lambda content: content[:900] + bytes(64) + content[964:]),
    ):
        for path in package.rglob(pattern):
            path.write_bytes(damage(path.read_bytes()))
        assert run() == (1, True)
    assert run() == (1, False)


@pytest.mark.skipif(sys.platform != "linux", reason="it moves the user's cache folder as Linux does")
def test_the_cache_goes_where_it_can_be_written_or_nowhere(little_package, tmp_path):
    package, run = little_package
    (package / "__pycache__").touch()  # a file in the folder's place stops even root
    assert run(NUMBA_CACHE_DIR=str(tmp_path / "chosen")) == run() == (1, True)
    assert all(list((tmp_path / home).rglob("*.nbc")) for home in ("chosen", "user"))
    assert run(XDG_CACHE_HOME=str(package / "__pycache__")) == (1, True)
    assert not list(package.rglob("*.nbc"))


def test_a_kernel_that_cannot_be_saved_still_runs_with_one_message(little_package, tmp_path):
    no_room = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (99, 99))"
    code = f"{no_room}; from qahc_env.physics.caller import f; print(f())"
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "full")}
    done = subprocess.run(
        [sys.executable, "-B", "-c", code], cwd=tmp_path, env=variables, capture_output=True, text=True
    )
    assert (done.returncode, done.stdout, done.stderr.count("cannot be saved")) == (0, "1\n", 1)
    assert little_package[1](NUMBA_CACHE_DIR=str(tmp_path / "full")) == (1, True)


def test_each_kind_of_processor_has_its_own_cache_folder(monkeypatch):
    own = cache._cpu()
    monkeypatch.setattr(numba.config, "CPU_NAME", "generic")
    assert own in cache._folder().name and cache._cpu() != own


def test_a_users_own_functions_are_not_cached_in_our_folder():
    qahc_env.compiled.jit.kernel(lambda: 1)
    assert os.environ.get("NUMBA_CACHE_DIR", "") == numba.config.CACHE_DIR


def test_the_kernels_of_earlier_source_outlast_a_job_that_may_still_use_them(tmp_path):
    own, recent, old = (tmp_path / f"qahc-kernels-{name}" for name in ("own", "recent", "old"))
    for folder, days in ((own, 30), (recent, 2), (old, 30)):
        folder.mkdir()
        os.utime(folder, (time.time() - days * 86400,) * 2)
    cache._delete_unused(own)
    assert set(tmp_path.iterdir()) == {own, recent}


def test_a_kernel_reads_only_its_own_file_and_the_folders_that_the_cache_is_named_for():
    """Numba freezes what a kernel reads, so a constant from any other folder would go stale."""
    watched = tuple(f"qahc_env.{folder}" for folder in cache.KERNEL_FOLDERS)
    root, kernels = Path(qahc_env.__file__).parents[1], 0
    for path in [*root.glob("qahc_env/**/*.py"), *root.glob("baselines/**/*.py")]:
        tree = ast.parse(path.read_text())
        imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
        homes = {each.asname or each.name: f"{node.module}.{each.name}" for node in imports for each in node.names}
        for function in tree.body:
            if any(
                re.search(r"kernel$|\.add\(", ast.unparse(each)) for each in getattr(function, "decorator_list", ())
            ):
                kernels += 1
                read = {node.id for line in function.body for node in ast.walk(line) if isinstance(node, ast.Name)}
                ours = [homes[name] for name in read if homes.get(name, "").startswith("qahc_")]
                assert [home for home in ours if not home.startswith(watched)] == [], (path, function.name)
    assert kernels > 150
