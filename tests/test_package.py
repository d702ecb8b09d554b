"""The installed package as others use it: imports, Cython, and every example."""

import ast
import doctest
import graphlib
import inspect
import re
import runpy
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import grahtp
from bench import pages
from grahtp import problems

ROOT = Path(__file__).parents[1]
PACKAGE = Path(grahtp.__file__).parent
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (*PACKAGE.rglob("*.py"), *PACKAGE.rglob("*.pyi"))
}
# A module may import from its own layer and from those before it.
LAYERS = [
    "_types _buffers _centre _core _internal _checks _parallel _result reference metrics",
    "sensing priors",
    "_problem",
    "_fit _model _unstored",
    "_engines starts _verdict",
    "_estimators",
    "_search _report _predicted methods",
    "_options _solver _solve _batch _many _calibrate _calibration kernels problems io plot",
    "sweep cli __main__ __init__",
]

OUTSIDE_MODULE = """
from grahtp._core cimport Matrix, block, gather, gauss_newton, gradient, hard_threshold, view
import numpy as np

def iteration(array, const double[::1] y, double[::1] z, Py_ssize_t s, double step):
    cdef Matrix A, B
    view(array, &A)
    cdef double[::1] g = np.empty(A.n), v = np.empty(s), columns = np.empty(2 * A.m * s)
    cdef Py_ssize_t[::1] S = np.empty(s, np.intp)
    cdef Py_ssize_t j
    with nogil:
        gradient(&A, &y[0], &z[0], True, &g[0], 1)
        for j in range(A.n):
            z[j] -= step * g[j]
        hard_threshold(&z[0], A.n, True, s, &S[0])
        gather(&A, NULL, A.m, &S[0], s, &columns[0], 2 * A.m)
        B = block(&columns[0], A.m, s, 2 * A.m, True)
        for j in range(s):
            v[j] = z[S[j]]
        gauss_newton(&B, &y[0], False, &v[0], True, 3)
        for j in range(s):
            z[S[j]] = v[j]
"""


FRESH = """
import grahtp, sys
print({"matplotlib", "h5py", "dask", "PIL", "tifffile", "grahtp.cli"} & set(sys.modules))
sys.modules["hdf5plugin"] = None
try:
    grahtp.io.load("y.h5")
except ImportError as error:
    print(error)
del sys.modules["hdf5plugin"]
print(grahtp.io.load("y.h5")[-1])
"""


def test_extras_and_the_command_line_are_loaded_on_demand(tmp_path):
    import h5py
    import hdf5plugin

    with h5py.File(tmp_path / "y.h5", "w") as file:
        file.create_dataset("y", data=np.arange(4096), **hdf5plugin.Bitshuffle())
    run = subprocess.run(
        [sys.executable, "-c", FRESH], cwd=tmp_path, capture_output=True, text=True
    )
    extras, complaint, last = run.stdout.splitlines()
    assert (extras, last) == ("set()", "4095")
    assert "pip install hdf5plugin" in complaint
    assert (PACKAGE / "py.typed").exists()


def imports(path):
    """The modules of the package that a file imports, wherever in the file it does so."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in MODULES)
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("grahtp"):
            inner = [f"{node.module}.{alias.name}" for alias in node.names]
            yield from (name if name in MODULES else node.module for name in inner)


def test_imports_point_one_way():
    level = {name: k for k, names in enumerate(LAYERS) for name in names.split()}
    graph = {name: set(imports(path)) for name, path in MODULES.items()}
    for name, used in graph.items():
        own, *others = (level[[*module.split("."), "__init__"][1]] for module in (name, *used))
        assert max(others, default=0) <= own, name
    graphlib.TopologicalSorter(graph).prepare()  # raises for a cycle


def test_only_sensing_asks_an_operator_for_its_class():
    operators, pending = set(), [LinearOperator]
    while pending:
        operators.add((kind := pending.pop()).__name__)
        pending += kind.__subclasses__()
    assert {"Dense", "Fourier", "Composed", "Blocked"} <= operators
    for name, path in MODULES.items():
        tree = ast.parse(path.read_text("utf-8"))
        if name.startswith("grahtp.sensing"):
            continue
        priors = [n for n in ast.walk(tree) if getattr(n, "module", None) == "grahtp.priors"]
        forbidden = operators - {alias.name for node in priors for alias in node.names}
        for node in ast.walk(tree):
            if isinstance(node, ast.Call | ast.Compare | ast.MatchClass):
                words = set(re.findall(r"\w+", ast.unparse(node)))
                asks = words & {"isinstance", "issubclass", "type", "__class__"}
                assert not (words & forbidden and (asks or isinstance(node, ast.MatchClass))), name


def test_public_functions_have_real_types():
    modules = [m for m in map(grahtp.__dict__.get, grahtp.__all__) if inspect.ismodule(m)]
    public = [v for m in (grahtp, *modules) for k, v in vars(m).items() if not k.startswith("_")]
    ours = [v for v in public if getattr(v, "__module__", "").startswith("grahtp")]
    members = [
        v
        for kind in ours
        if inspect.isclass(kind)
        for k, v in vars(kind).items()
        if not re.match("_[a-z]", k)
    ]
    functions = list(filter(inspect.isfunction, ours + members))
    assert grahtp.solve in functions and grahtp.sensing.Fourier.__init__ in functions
    for function in functions:
        assert not any(kind in (Any, "Any") for kind in function.__annotations__.values()), function


def test_an_outside_module_cimports_the_kernels(tmp_path, monkeypatch):
    (tmp_path / "outside.pyx").write_text(OUTSIDE_MODULE)
    build = [sys.executable, "-m", "Cython.Build.Cythonize", "-i", "-3", "outside.pyx"]
    monkeypatch.setenv("CFLAGS", "-O0")
    subprocess.run(build, cwd=tmp_path, check=True)
    monkeypatch.syspath_prepend(tmp_path)
    A, y, _ = problems.gaussian(100, 200, 4)
    z = grahtp.reference.spectral_start(A, y, 4, True)
    expected = next(grahtp.reference.iterates(A, y, 4, z))
    __import__("outside").iteration(A, y, z, 4, 0.35 / y.mean() / np.mean(abs(A) ** 2))
    assert np.allclose(z, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("module", [grahtp._solve, grahtp._many, grahtp._calibrate, grahtp.sweep])
def test_docstring_examples(module):
    outcome = doctest.testmod(module)
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("page", pages.PAGES, ids=lambda p: p.relative_to(ROOT).as_posix())
def test_the_code_and_the_links_of_a_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text("utf-8")
    pages.run(pages.blocks(text))
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / name if name else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (name, anchor)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_the_version_is_the_same_everywhere():
    assert f"\nversion: {grahtp.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert (
        re.search(r"^## (\d.*)", (ROOT / "CHANGELOG.md").read_text("utf-8"), re.M)[1]
        == grahtp.__version__
    )


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_examples_run(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [script.name])
    runpy.run_path(script, run_name="__main__")
    assert capsys.readouterr().out


@pytest.mark.slow
def test_the_speed_benchmarks_can_be_collected():
    subprocess.run([sys.executable, "-m", "pytest", "bench", "--co", "-q"], cwd=ROOT, check=True)
