"""The store of compiled programs on disk."""

import errno
import io
import json
import os
import re
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import igjax
from igjax._jax import tuning
from igjax._programs import Store, _executable, _keys, _program
from igjax.testing._assertions import compilations

KEY, OTHER = "a" * 64, "b" * 64
posix = pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs POSIX permissions")


@pytest.fixture
def store(tmp_path, monkeypatch):
    """An empty store, and an empty memory that leaves the other tests' programs alone."""
    monkeypatch.setenv("IGJAX_CACHE_DIR", str(tmp_path / "store"))
    for name in ("_ours", "_users"):
        monkeypatch.setattr(_program, name, _program._Recent(tuning.KERNELS_IN_MEMORY))
    return Store.current()


def entries(store):
    return sorted(store.folder.glob("*"))


def compiles(copula=None):
    """Whether a call compiles when it has only the disk to draw on. Its value must be right."""
    _program.forget_programs()
    with compilations() as compiled:
        assert_allclose((copula or igjax.Independence()).cdf([0.5, 0.25]), 0.125, 1e-6)
    return bool(compiled)


def in_new_process(code, folder, **settings):
    settings = os.environ | {"IGJAX_CACHE_DIR": str(folder)} | settings
    command = [sys.executable, "-W", "error", "-c", code]
    done = subprocess.run(command, env=settings, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)


def test_a_program_is_compiled_once(store):
    assert [compiles(), compiles()] == [True, False]
    assert len(entries(store)) == 1


SCRIPT = """
import json, jax, numpy as np, igjax
events, before = [], dict(jax.config.values)
key = jax.random.key(0)
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
u = igjax.Clayton(2.0).sample(key, %d)
result = igjax.fit(igjax.Clayton, u, ranks=True)
traced = any("trace" in name or "compile" in name for name in events)
# This one calls LAPACK, which nothing else in the process has loaded.
density = igjax.Gaussian(0.5 * np.eye(3) + 0.5).log_prob([0.5] * 3)
assert before == dict(jax.config.values)
print(json.dumps([traced, result.params["theta"], float(density)]))
"""


@pytest.mark.slow
@pytest.mark.parametrize("jax_has_a_cache", [False, True])
def test_a_later_process_neither_traces_nor_compiles(tmp_path, jax_has_a_cache):
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    settings = settings if jax_has_a_cache else {}
    # With JAX's own cache, the second store is filled with programs that were loaded from there.
    for name in ("first", "second")[: 1 + jax_has_a_cache]:
        first = in_new_process(SCRIPT % 900, tmp_path / name, **settings)
    later = in_new_process(SCRIPT % 800, tmp_path / name, **settings)
    assert (first[0], later[0]) == (True, False)
    assert_allclose(later[1], 2.0, atol=0.3)
    assert_allclose(later[2], -np.log(0.5) / 2, 1e-6)


@pytest.mark.parametrize(
    "damage",
    [lambda x: b"", lambda x: x[: len(x) // 2], lambda x: x[:-9] + bytes([x[-9] ^ 1]) + x[-8:]],
    ids=["empty", "cut short", "one bit"],
)
def test_a_damaged_entry_costs_one_compile(store, damage):
    compiles()
    (entry,) = entries(store)
    entry.write_bytes(damage(entry.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


def test_an_entry_that_is_whole_but_no_program_costs_one_compile(store):
    compiles()
    store.write(entries(store)[0].stem, b"no program")
    assert [compiles(), compiles()] == [True, False]


def test_a_renamed_entry_is_not_read(store):
    store.write(KEY, b"code")
    entries(store)[0].rename(store.folder / f"{OTHER}.program")
    assert store.read(OTHER) is None


@posix
def test_the_folder_and_its_entries_are_private(store):
    compiles()
    assert [path.stat().st_mode & 0o077 for path in (store.folder, *entries(store))] == [0, 0]


@posix
@pytest.mark.parametrize("mode", [0o770, 0o707])
@pytest.mark.parametrize("part", ["folder", "entry"])
def test_what_others_can_write_is_never_read(store, part, mode):
    compiles()
    (store.folder if part == "folder" else entries(store)[0]).chmod(mode)
    assert compiles()


@posix
def test_another_users_folder_is_neither_read_nor_written(store, monkeypatch):
    store.write(KEY, b"code")
    monkeypatch.setattr(os, "geteuid", lambda: store.folder.stat().st_uid + 1)
    store.write(OTHER, b"code")
    assert store.read(KEY) is None
    assert len(entries(store)) == 1


def test_a_full_disk_costs_a_compile_and_leaves_nothing(store, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", full)
    assert [compiles(), compiles()] == [True, True]
    assert not entries(store)


@pytest.mark.parametrize("place", ["", "a file/store"])
def test_without_a_usable_folder_calls_work_and_precompile_says_why(store, monkeypatch, place):
    monkeypatch.chdir(store.folder.parent)
    (store.folder.parent / "a file").touch()
    monkeypatch.setenv("IGJAX_CACHE_DIR", place)
    assert [compiles(), compiles()] == [True, True]
    with pytest.raises(ValueError, match="cannot be made" if place else "is empty"):
        igjax.precompile([igjax.Independence])
    igjax.clear_cache()
    assert os.listdir() == ["a file"]


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's cache folder")
def test_the_default_is_the_users_cache_folder(tmp_path, monkeypatch):
    monkeypatch.delenv("IGJAX_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert Store.current().folder == tmp_path / "igjax"


def test_the_cap_removes_what_went_unused_for_longest(store, monkeypatch):
    monkeypatch.setattr(tuning, "STORE_BYTES", 2500)
    for age, key in enumerate((OTHER, KEY)):
        store.write(key, bytes(1000))
        os.utime(store.folder / f"{key}.program", (100 - age,) * 2)
    store.read(KEY)
    store.write("c" * 64, bytes(1000))
    assert [path.name[0] for path in entries(store)] == ["a", "c"]


def test_a_reader_sees_a_whole_entry_while_others_write(store):
    contents = [bytes([i]) * 100_000 for i in range(4)]

    def use(i):
        store.write(KEY, contents[i % 4])
        return store.read(KEY)

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(use, range(60))) <= set(contents)


def test_clear_cache_removes_only_programs(store):
    compiles()
    (store.folder / "notes.txt").touch()
    igjax.clear_cache()
    assert [path.name for path in entries(store)] == ["notes.txt"]
    with compilations() as compiled:
        igjax.Independence().cdf([0.5, 0.25])
    assert compiled


@pytest.mark.parametrize("change", ["source", "flags", "setting", "threshold"])
def test_the_key_covers_what_changes_a_program(store, monkeypatch, change):
    compiles()
    if change == "source":
        monkeypatch.setattr(_keys, "_installation", lambda: ("another",))
    elif change == "flags":
        monkeypatch.setenv("XLA_FLAGS", os.environ["XLA_FLAGS"] + " --xla_cpu_max_isa=AVX")
    elif change == "threshold":
        monkeypatch.setattr(tuning, "OWN_LOG_FROM", tuning.ByPlatform(1, 1))
    with jax.default_matmul_precision("highest" if change == "setting" else None):
        assert compiles()
    assert len(entries(store)) == 2


def test_an_edit_of_the_source_changes_the_key(tmp_path, monkeypatch):
    monkeypatch.setattr(_keys, "_PACKAGE", tmp_path)
    found = []
    for text in ("x = 1", "x = 2"):
        (tmp_path / "module.py").write_text(text)
        os.utime(tmp_path / "module.py", (100, 100))
        found.append(_keys._installation.__wrapped__())
    assert found[0] != found[1]
    assert {jax.__version__, optax.__version__} <= {*found[0]}


@pytest.mark.parametrize(
    ("chip", "old", "new", "is_same"),
    [
        ("epyc", r"cpu MHz.*", "cpu MHz\t\t: 3529.871", True),
        ("epyc", r"bogomips.*", "bogomips\t: 4890.77", True),
        ("epyc", r"cpu cores.*", "cpu cores\t: 64", True),
        ("epyc", r"(?s)\n\n.*", "\n", True),
        ("epyc", " avx2", "", False),
        ("epyc", r"cpu family.*", "cpu family\t: 26", False),
        ("neoverse-n1", "243.75", "50.00", True),
        ("neoverse-n1", " ssbs", " ssbs sve", False),
        ("neoverse-n1", "0xd0c", "0xd40", False),
        ("neoverse-n1", "0x41", "0xc0", False),
        ("cortex-a55-a76", r"(?s)^(.*?)(processor\t: 4.*)", r"\2\1", True),
        ("cortex-a55-a76", "0xd0b", "0xd41", False),
    ],
)
def test_a_program_is_reused_on_the_same_kind_of_cpu(store, monkeypatch, chip, old, new, is_same):
    first, read = (Path(__file__).parent / f"cpuinfo/{chip}.txt").read_text(), Path.read_text
    second, compiled = re.sub(old, new, first), []
    assert second != first
    monkeypatch.setattr(_keys, "_processor", _keys._processor.__wrapped__)  # without its memory
    for text in (first, second):

        def read_text(path, *args, text=text, **options):
            return text if path == Path("/proc/cpuinfo") else read(path, *args, **options)

        monkeypatch.setattr(Path, "read_text", read_text)
        compiled.append(compiles())
    assert compiled == [True, not is_same]


@posix
@pytest.mark.parametrize("place", [None, "~/store"])
def test_a_user_with_no_home_folder_has_no_store(store, monkeypatch, place):
    def unknown_user(uid):
        raise KeyError(uid)

    monkeypatch.setattr("pwd.getpwuid", unknown_user)
    monkeypatch.chdir(store.folder.parent)
    for name in ("HOME", "XDG_CACHE_HOME", "IGJAX_CACHE_DIR"):
        monkeypatch.delenv(name, raising=False)
    if place:
        monkeypatch.setenv("IGJAX_CACHE_DIR", place)
    assert [compiles(), compiles()] == [True, True]
    with pytest.raises(ValueError, match=r"no home folder\. Set IGJAX_CACHE_DIR"):
        igjax.precompile([igjax.Independence])
    igjax.clear_cache()
    assert not os.listdir()


@pytest.mark.slow
def test_an_unusable_store_leaves_jaxs_own_cache_working(tmp_path):
    code = """
import json, os, igjax
found = []
for _ in range(2):
    igjax.clear_cache()
    igjax.Independence().cdf([0.5, 0.25])
    found.append(sorted(os.listdir(os.environ["JAX_COMPILATION_CACHE_DIR"])))
print(json.dumps(found))
"""
    (tmp_path / "a file").touch()
    first, second = in_new_process(
        code,
        tmp_path / "a file/store",
        JAX_COMPILATION_CACHE_DIR=str(tmp_path / "jax"),
        JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0",
    )
    assert first == second != []


def test_a_committed_array_does_not_commit_later_results(store):
    copula, u, device = (
        igjax.Independence(),
        np.full((tuning.BLOCK_ROWS[1], 2), 0.5),
        jax.devices()[0],
    )
    copula.cdf(jax.device_put(u, device))
    copula.sample(jax.device_put(jax.random.key(0), device), tuning.DRAW_ROWS[0])
    for _ in ("from memory", "from disk"):
        assert not copula.cdf(u).committed
        assert not copula.sample(jax.random.key(0), tuning.DRAW_ROWS[0]).committed
        _program.forget_programs()
    assert len(entries(store)) == 2


class Product(igjax.BivariateCopula):
    def cdf_formula(self, u, v):
        return u * v


class Renamed(igjax.Independence):
    pass


@pytest.mark.parametrize("kind", [Product, Renamed])
def test_a_users_code_is_never_stored(store, kind):
    copula = kind()
    igjax.clear_cache()
    assert compiles(copula)
    assert not entries(store)
    with pytest.raises(ValueError, match="outside igjax"):
        igjax.precompile([copula])


@pytest.mark.slow
def test_a_users_data_are_never_stored(store):
    x = np.random.default_rng(0).gamma(2.0, size=(300, 2)).cumsum(1)
    joint = igjax.Joint(igjax.Clayton(1.0), [igjax.margins.Empirical(column) for column in x.T])
    igjax.fit(joint, x)

    def model(p):
        return igjax.Clayton(jax.numpy.exp(p["slope"] * x[:, 0]))

    igjax.fit(model, x, init={"slope": 0.0}, ranks=True)
    stored = b"".join(path.read_bytes() for path in entries(store))
    assert stored
    assert not any(value.tobytes() in stored for value in x[:20].ravel())


@pytest.mark.slow
def test_precompile_leaves_nothing_to_compile(store):
    key, x = jax.random.key(1), np.random.default_rng(0).gamma(2.0, size=(1234, 2)).cumsum(1)
    igjax.precompile([igjax.Clayton])
    _program.forget_programs()
    with compilations() as compiled:
        copula = igjax.fit(igjax.Clayton, x, ranks=True).model
        u = copula.sample(key, 700)
        copula.log_prob(u), copula.survival([0.9, 0.9]), copula.condition({0: 0.9}).icdf(0.99)
        igjax.compare(x, [igjax.Reflected(copula)])
    assert not compiled


def test_precompile_refuses_what_is_no_copula(store):
    with pytest.raises(ValueError, match="list of copulas"):
        igjax.precompile(["IG"])


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_long_compile_is_announced_once_on_a_terminal(store, monkeypatch, is_terminal):
    screen = io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(_executable, "_noticed", threading.Lock())
    with _executable._notice_if_slow():
        assert not screen.getvalue()
    monkeypatch.setattr(_executable, "_SECONDS_BEFORE_NOTICE", 0.0)
    for _ in range(2):
        with _executable._notice_if_slow():
            time.sleep(0.3)
    assert screen.getvalue().count("igjax is compiling") == is_terminal
