"""Settings and faults of the machine that must not stop a fit."""

import io
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import ecops
from ecops.operators import Identity

PRODUCT = (
    "from ecops._numerics import thresholds; thresholds.TWIN_ROWS = 0\n"
    "from ecops.operators import Selector; print((Selector([0, 0, 1], 2).T @ [1.0, 2.0, 4.0]).tolist())"
)


def run(code, cwd=Path(ecops.__file__).parent.parent, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=cwd, env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@pytest.mark.parametrize("suffix", ["nbi", pytest.param("nbc", marks=pytest.mark.slow)])
def test_an_empty_file_in_the_kernel_cache(tmp_path, suffix):
    run(PRODUCT, NUMBA_CACHE_DIR=str(tmp_path))
    (file,) = tmp_path.rglob(f"*scatter*.{suffix}")
    file.write_bytes(b"")
    assert run(PRODUCT, NUMBA_CACHE_DIR=str(tmp_path)) == "[3.0, 4.0]"


@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on the size of a file")
def test_a_disk_that_takes_no_more(tmp_path):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10))\n"
    assert run(full + PRODUCT, NUMBA_CACHE_DIR=str(tmp_path), PYTHONDONTWRITEBYTECODE="1") == "[3.0, 4.0]"


@pytest.mark.slow
def test_a_change_in_inlined_code_is_compiled(tmp_path):
    shutil.copytree(Path(ecops.__file__).parent, tmp_path / "ecops", ignore=shutil.ignore_patterns("__pycache__"))
    product = PRODUCT.replace("[1.0, 2.0, 4.0]", "[[1.0] * 3, [2.0] * 3, [4.0] * 3]")
    assert run(product, tmp_path) == str([[3.0] * 3, [4.0] * 3])
    source = tmp_path / "ecops" / "_numerics" / "_intrinsics.py"
    source.write_text(source.read_text(encoding="utf-8").replace('"fmul"', '"fadd"'), encoding="utf-8")
    assert run(product, tmp_path) == str([[5.0] * 3] * 2)  # each entry is added to its weight of 1


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("import os; os.environ['NUMBA_DISABLE_JIT'] = '1'", "NUMBA_DISABLE_JIT is set"),
        ("from ecops._numerics import _intrinsics; _intrinsics._Place = None", "cannot compile the kernels"),
    ],
)
def test_the_twins_take_over_where_numba_does_not_compile(tmp_path, fault, reason):
    code = """
import numpy as np, scipy.sparse, ecops, ecops.testing.dense
from ecops._numerics import thresholds
thresholds.TWIN_ROWS, thresholds.MANY_MATRICES = 0, 1
rng, panel = np.random.default_rng(0), ecops.Panel.balanced(6, 5)
parts = dict(unit=1.0, time=0.5, errors=ecops.AR1(0.5))
X, dense = rng.normal(size=(30, 3)), ecops.testing.dense.error_components(panel, **parts)
assert np.allclose(ecops.error_components(panel, **parts).inv().gram(X), X.T @ np.linalg.solve(dense, X))
try:
    ecops._numerics.Pattern.of(scipy.sparse.csr_array(dense)).analysis()
except RuntimeError as error:
    print(error)
"""
    assert reason in run(fault + code, NUMBA_CACHE_DIR=str(tmp_path))


def test_a_thread_that_outlives_the_main_one():
    code = """
import threading
import scipy.sparse.linalg  # from 1.18, SciPy cannot be imported that late
def late():
    threading.main_thread().join()
    from ecops._numerics import in_threads, limits
    limits.threads = 2
    print(sum(in_threads(lambda part: part.stop - part.start, 1000, 1e9)))
threading.Thread(target=late).start()
"""
    assert run(code) == "1000"


def test_a_long_fit_in_a_terminal_with_progress_bars_turned_off():
    code = (
        "from ecops import _progress as own\n"
        "import sys; own._QUIET_SECONDS, sys.ps1 = 0, '>>> '\n"
        "with own.progress('fit'): own.tick(); own.tick(); print('done')"
    )
    assert run(code, TQDM_DISABLE="1") == "done"


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_output_that_has_no_greek_letters(monkeypatch, encoding):
    monkeypatch.setattr(sys, "stdout", output := io.TextIOWrapper(io.BytesIO(), encoding))
    omega = Identity(4) + ecops.Panel.balanced(2, 2).between()
    fit = ecops.Fit.from_estimates([1.0], [[1.0]], name="Swamy–Arora")
    root = ecops.error_components(ecops.Panel.balanced(6, 4), 1, 1, 1) ** 0.5
    print(omega, omega.explain(), root, fit, fit.wald("x0 = 0"), ecops.compare([fit]), flush=True)
    text = output.buffer.getvalue().decode(encoding)
    assert "|- Identity" in text and "Swamy-Arora" in text


def test_each_variant_of_a_kernel_has_its_own_cache_index(tmp_path):
    code = (
        "from ecops._numerics import kernels; import numpy as np\n"
        "for q in (2, 3): kernels.level_outers((0,) * q, np.ones((q, 1)), np.ones((q, 1)), np.zeros((1, q, q)))"
    )
    run(code, NUMBA_CACHE_DIR=str(tmp_path))
    assert len(list(tmp_path.rglob("*outers*.nbi"))) == len(list(tmp_path.rglob("*outers*.nbc"))) > 1


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_the_pool_ends_before_the_standard_library_locks_it_for_a_fork():
    code = """
import os, sys
order, register = [], os.register_at_fork
def recorded(**hooks):
    order.append(sys._getframe(1).f_globals["__name__"])
    register(**hooks)
os.register_at_fork = recorded
import ecops._numerics._threads, concurrent.futures.thread
print(order.index("concurrent.futures.thread") < order.index("ecops._numerics._threads"))
"""
    assert run(code) == "True"
