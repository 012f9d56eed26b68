"""Cached machine code follows all that a kernel is compiled from, and a kernel runs without a cache."""

import importlib
import sys
import tempfile

import numba
import pytest
from numba.core.dispatcher import Dispatcher

from streamdask._utils import kernel_cache
from streamdask._utils.kernel_cache import fingerprint
from streamdask._utils.kernels import cos_and_sin

from support import ROOT

FILES = {
    "__init__": "",
    "constants": "import numpy as np\nSCALE = 2.0\nTABLE = np.array([10.0, 20.0])\nOFFSET = 100.0\n",
    "pieces": """
from streamdask._utils.kernels import inlined, kernel
from toy.constants import SCALE

@inlined
def inner(x, power=1):
    return SCALE * x**power

@inlined
def outer(x):
    return inner(x) + 0.5

@kernel
def called(x):
    return x * 1000
""",
    "main": """
from streamdask._utils.kernels import kernel
from toy import constants
from toy.constants import TABLE
from toy.pieces import called, outer

@kernel
def total(x):
    return outer(x) + TABLE[1] + constants.OFFSET + called(x) + LATER

LATER = 0.25
""",
}
TOTAL = 6.5 + 20 + 100 + 3000 + 0.25


@pytest.fixture
def toy(tmp_path, monkeypatch):
    """The folder of a small package with kernels."""
    (tmp_path / "toy").mkdir()
    for name, text in FILES.items():
        (tmp_path / f"toy/{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    yield tmp_path / "toy"
    forget_toy()


def forget_toy():
    for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
        del sys.modules[name]


def run_anew():
    """The kernel's value after a new import, and whether its machine code came from the cache."""
    forget_toy()
    total = importlib.import_module("toy.main").total
    return total(3.0), bool(total.stats.cache_hits)


def edit(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


def test_a_change_in_another_file_is_compiled(toy):
    assert [run_anew(), run_anew()] == [(TOTAL, False), (TOTAL, True)]
    expected = TOTAL
    for name, old, new, change in [
        ("pieces", "+ 0.5", "- 0.5", -1),
        ("pieces", "power=1", "power=2", 12),
        ("pieces", "1000", "2000", 3000),
        ("constants", "SCALE = 2.0", "SCALE = 3.0", 9),
        ("constants", "20.0", "21.0", 1),
        ("constants", "100.0", "102.0", 2),
        ("main", "0.25", "0.75", 0.5),
    ]:
        edit(toy / f"{name}.py", old, new)
        expected += change
        assert run_anew() == (expected, False), new


def test_a_change_that_no_kernel_uses_compiles_nothing(toy):
    run_anew()
    for name in FILES:
        (toy / f"{name}.py").write_text(f"# A comment\nUNUSED = 1\n{FILES[name]}")
    assert run_anew() == (TOTAL, True)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_of_kernels_is_rebuilt(toy, suffix):
    run_anew()
    for file in toy.glob(f"__pycache__/*.{suffix}"):
        file.write_bytes(file.read_bytes()[:40])
    assert [run_anew(), run_anew()] == [(TOTAL, False), (TOTAL, True)]


def test_a_kernel_runs_where_no_cache_can_be_written(toy, monkeypatch):
    (toy / "__pycache__").touch()  # Not even root can make a folder below a file.
    for variable in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(variable, str(toy / "__pycache__"))
    assert [run_anew(), run_anew()] == [(TOTAL, False)] * 2


def test_a_read_only_cache_serves_what_it_holds(toy, monkeypatch):
    def refuse(**_):
        raise PermissionError

    run_anew()
    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)  # This is how numba tries a folder.
    monkeypatch.setenv("XDG_CACHE_HOME", str(toy))
    assert run_anew() == (TOTAL, True)
    edit(toy / "constants.py", "100.0", "102.0")
    assert [run_anew(), run_anew()] == [(TOTAL + 2, False)] * 2


def test_each_signature_has_its_own_files(toy):
    total = importlib.import_module("toy.main").total
    assert total(3.0) == total(3) == TOTAL
    assert [len(list(toy.glob(f"__pycache__/main.total-*.{suffix}"))) for suffix in ("nbi", "1.nbc")] == [2, 2]


@pytest.fixture(scope="module")
def kernels():
    files = [file for file in (ROOT / "streamdask").rglob("*.py") if "kernel" in file.read_text()]
    names = [".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__") for file in files]
    values = [vars(importlib.import_module(name)).values() for name in names]
    return {each.py_func for module in values for each in module if isinstance(each, Dispatcher)}


def test_a_fingerprint_holds_no_address_that_another_process_would_not_share(kernels):
    parts = [part for each in kernels for part in kernel_cache._describe(each, "streamdask", (), set())]
    assert len(parts) > 1000 and [part for part in parts if " at 0x" in part] == []


def test_the_packages_kernels_follow_what_they_inline(kernels, monkeypatch):
    before = {each: fingerprint(each, None) for each in kernels}
    monkeypatch.setattr(cos_and_sin, "__code__", (lambda turns: (1.0, 0.0)).__code__)
    changed = {each for each in kernels if fingerprint(each, None) != before[each]}
    direct = {each for each in kernels if "cos_and_sin" in each.__code__.co_names}
    assert set() < direct < changed < kernels
