"""Programs on disk: found again, never stale, and of no harm when the disk lets us down."""

import errno
import functools
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import P_X, lasso

import jaxsplit as js
from jaxsplit.compilation import cache_folder, cache_key, programs
from jaxsplit.compilation.cache_folder import Folder

X = np.array([1.0, 4, 9, 16])


@pytest.fixture
def folder(tmp_path, monkeypatch, compilations):
    monkeypatch.setenv("JAXSPLIT_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def compiles(folder, compilations):
    """Whether a call compiles when, as in a new process, nothing is in memory."""

    def check(K=None, expected=2 * X, x=X):
        K = js.Diagonal(2.0) if K is None else K
        programs._program.cache_clear()
        compilations.clear()
        found = programs.call(js.Operator.__call__, K, x)
        assert_allclose(found, expected)
        assert jax.typeof(found) == jax.typeof(np.asarray(found))
        return bool(compilations)

    return check


def test_a_program_is_found_again_with_other_numbers(compiles):
    assert compiles()
    assert not compiles(js.Diagonal(3.0), 3 * X)


def test_all_that_is_static_is_in_the_key(compiles):
    variants = [
        (js.FiniteDifference(4), [[3, 5, 7, 0]], X),
        (js.FiniteDifference(4, order=2), [[2, 2, 0, 0]], X),
        (js.FiniteDifference(4), [[3, 5, 7, 0]], np.float32(X)),
        (js.FiniteDifference(3), [[3, 5, 0]], X[:3]),
    ]
    assert all(compiles(*each) for each in variants)
    assert not any(compiles(*each) for each in variants)


def test_settings_of_jax_count_on_disk_and_in_memory(compiles):
    compiles()
    with jax.enable_x64(False):
        assert programs.call(js.Operator.__call__, js.Diagonal(2.0), X).dtype == np.float32
    assert len(list(Folder.find().path.iterdir())) == 2
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        programs.call(js.Operator.__call__, js.Diagonal(2.0), X * np.nan)


@pytest.mark.parametrize("part", ["_versions", "_machine", "_flags"])
def test_the_surroundings_are_in_the_key(compiles, monkeypatch, part):
    compiles()
    monkeypatch.setattr(cache_key, part, lambda: ["other"])
    assert compiles()


def test_nothing_is_stored_once_the_source_has_changed(compiles, folder, monkeypatch):
    monkeypatch.setattr(cache_key, "_source", lambda: "upgraded")
    assert compiles()
    assert not list(folder.iterdir())


def test_the_users_own_code_is_never_stored(compiles, folder):
    for factor in (2, 3):

        class Times(js.Diagonal):
            __qualname__ = "Times"

            def _forward(self, x, factor=factor):
                return factor * x

        compiles(Times(1.0), factor * X)
        compiles(js.MatrixFree(lambda x, factor=factor: factor * x, 4), factor * X)
    assert not list(folder.iterdir())


@pytest.mark.parametrize("scope", [{}, {"__name__": "jaxsplit.functions.penalties"}])
def test_a_class_is_not_trusted_for_the_module_that_it_names(scope):
    exec("import jaxsplit as js\nclass L1(js.Function): pass", scope := dict(scope))
    assert cache_key.key_of(jax.tree.structure(js.L1(1.0)))
    assert cache_key.key_of(jax.tree.structure(scope["L1"]())) is None


def test_a_wrapper_is_not_taken_for_the_function_whose_name_it_bears():
    def wrapped(fn):
        return functools.wraps(fn)(lambda *args: 2 * fn(*args))

    assert cache_key.key_of(js.Operator.__call__)
    assert cache_key.key_of(wrapped(js.Operator.__call__)) is None


@pytest.mark.parametrize(
    "damage", [lambda b: b[:-9], lambda b: b[:99] + b"?!" + b[101:], bytes.upper]
)
def test_a_damaged_file_is_replaced(compiles, folder, damage, caplog):
    compiles()
    (file,) = folder.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    with caplog.at_level("INFO", "jaxsplit"):
        assert compiles()
    assert "damaged" in caplog.text
    assert not compiles()


def test_a_whole_file_that_jax_cannot_load_is_replaced(compiles, folder):
    compiles()
    (file,) = folder.iterdir()
    Folder(folder).write(file.stem, b"no program")
    assert compiles()
    assert not compiles()


def test_what_others_could_have_written_is_not_loaded(compiles, folder, monkeypatch):
    compiles()
    for path in (*folder.iterdir(), folder):
        path.chmod(0o770)
        assert compiles()
        path.chmod(0o700)
        assert not compiles()
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert compiles()


@pytest.mark.parametrize(
    ("owner", "name", "code"), [(os, "replace", errno.ENOSPC), (Path, "mkdir", errno.EROFS)]
)
def test_a_full_disk_and_a_read_only_home(compiles, folder, monkeypatch, owner, name, code):
    def fail(*_, **__):
        raise OSError(code, os.strerror(code))

    with monkeypatch.context() as patch:
        patch.setattr(owner, name, fail)
        assert compiles()
    assert not list(folder.glob("*"))


def test_the_default_folder_and_turning_it_off(compiles, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("JAXSPLIT_CACHE_DIR", "")
    assert compiles()
    assert not list(tmp_path.iterdir())
    monkeypatch.delenv("JAXSPLIT_CACHE_DIR")
    assert compiles()
    assert len(list(tmp_path.glob("**/jaxsplit/*"))) == 1


def test_the_least_recently_used_files_go_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setattr(cache_folder, "MAX_BYTES", 2500)
    store = Folder.find()
    (folder / "notes.txt").write_bytes(bytes(5000))
    for age, key in enumerate("ab"):
        store.write(key, bytes(1000))
        os.utime(next(folder.glob(f"{key}.*")), (age, age))
    store.read("a")
    store.write("c", bytes(1000))
    assert sorted(file.stem for file in folder.iterdir()) == ["a", "c", "notes"]


def test_a_reader_never_sees_half_of_a_write(folder):
    store, contents = Folder.find(), [bytes([n]) * 500_000 for n in range(4)]

    def write_and_read(content):
        store.write("key", content)
        return store.read("key")

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write_and_read, 20 * contents)) <= set(contents)


def test_every_driver_is_found_again(folder, compilations):
    model = lasso().f + js.Box(0, 9) + js.L1(0.5)

    def answers():
        programs._program.cache_clear()
        method = js.ProxGradient()
        unrolled = js.unroll(model, method, 100).x
        return js.path(model, [0.5], method).x[0], unrolled, js.max_weight(model)

    answers()
    compilations.clear()
    assert_allclose(np.hstack(answers()), [*P_X, *P_X, 4], atol=1e-5)
    assert not compilations


def test_the_solution_of_a_loaded_program_can_be_resumed(folder):
    js.solve(lasso(), js.ProxGradient())
    programs._program.cache_clear()
    loaded = js.solve(lasso(), js.ProxGradient())
    assert js.solve(lasso(), js.ProxGradient(), start=loaded).steps == 0


SCRIPT = """
import jax, numpy as np, jaxsplit as js
from jaxsplit.compilation import programs
compiled = []
def listen(event, duration, **_):
    compiled.extend([event] * event.endswith("backend_compile_duration"))
jax.monitoring.register_event_duration_secs_listener(listen)
x = programs.call(js.Nuclear.prox, js.Nuclear(2.0), np.diag([3.0, 1.0]), 1.0)
assert np.allclose(x, np.diag([1, 0]), atol=1e-5)
print(len(compiled))
"""


def compilations_of_new_process(where, is_noisy=False):
    command = [sys.executable, "-c", SCRIPT]
    done = subprocess.run(command, cwd=where, capture_output=True, text=True, timeout=300)
    assert not done.returncode, done.stderr
    assert is_noisy or "cpu_aot_loader" not in done.stderr
    return int(done.stdout)


def test_new_processes_share_a_program_that_calls_lapack_until_our_source_changes(folder, tmp_path):
    shutil.copytree(Path(js.__file__).parent, tmp_path / "jaxsplit")
    with ThreadPoolExecutor(2) as pool:
        assert any(list(pool.map(compilations_of_new_process, 2 * [tmp_path])))
    assert not compilations_of_new_process(tmp_path)
    with (tmp_path / "jaxsplit" / "core" / "numerics.py").open("a") as file:
        file.write("\n")
    assert compilations_of_new_process(tmp_path)


def test_a_program_from_the_cache_of_jax_is_not_stored_again(folder, tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "jax"))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    compilations_of_new_process(tmp_path)
    (file,) = folder.iterdir()
    file.unlink()
    compilations_of_new_process(tmp_path, is_noisy=True)  # JAX's own cache may log false errors
    assert not list(folder.iterdir())
