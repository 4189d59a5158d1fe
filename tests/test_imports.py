import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import nonsmooth

EXTRAS = ["sklearn", "joblib", "pandas", "jax", "torch", "matplotlib", "dask", "hypothesis"]
# Each may import only from those before it.
LAYERS = [
    "protocols",
    "_kernels",
    "_core",
    "_composite",
    "_migration",
    "objectives",
    "_solvers",
    "_api",
    "",
    "autodiff",
    "plot",
    "testing",
    "dask",
    "sklearn",
]
PACKAGE = Path(nonsmooth.__file__).parent


def name_of(path):
    return ".".join(part for part in path.with_suffix("").parts if part != "__init__")


def import_graph():
    """Return what each module imports of the package, in functions and for annotations too."""
    paths = [path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py*")]
    paths = {name_of(path): path for path in paths if path.suffix in (".py", ".pyi")}
    graph = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse((PACKAGE / path).read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = [*path.parts[: -node.level], *filter(None, [node.module])]
                for alias in node.names:
                    inner = ".".join([*base, alias.name])
                    graph[name].add(inner if inner in paths else ".".join(base))
            elif isinstance(node, ast.ImportFrom | ast.Import):
                sources = [getattr(node, "module", ""), *(alias.name for alias in node.names)]
                assert not any(source.startswith("nonsmooth") for source in sources), name
    return graph


def test_imports_point_one_way_and_form_no_circle():
    graph = import_graph()
    assert "_core.run" in graph["_core.driver"] and not graph["protocols"]
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)
    for name, imported in graph.items():
        layer, below = name.partition(".")[0], {other.partition(".")[0] for other in imported}
        assert all(LAYERS.index(other) <= LAYERS.index(layer) for other in below), name
        assert below.isdisjoint(set(LAYERS[LAYERS.index("") :]) - {layer}), name
        assert layer != "_solvers" or "objectives" not in below, name


def output_of(program):
    root = Path(nonsmooth.__file__).parents[1]
    return subprocess.check_output([sys.executable, "-c", program], cwd=root, text=True)


def test_the_core_loads_no_extra():
    program = "import sys, nonsmooth, nonsmooth.objectives, nonsmooth.autodiff; print(*sys.modules)"
    modules = set(output_of(program).split())
    assert "nonsmooth" in modules and not modules & set(EXTRAS)


def test_a_missing_extra_is_named():
    uses = {
        "sklearn": "import nonsmooth.sklearn",
        "plot": "import nonsmooth.plot",
        "jax": "from nonsmooth.autodiff import from_jax; from_jax(abs)",
        "torch": "from nonsmooth.autodiff import from_torch; from_torch(abs)",
    }
    program = f"""
import sys
sys.modules.update(dict.fromkeys({EXTRAS}))
for use in {list(uses.values())}:
    try:
        exec(use)
    except ImportError as error:
        print(error)
"""
    for extra, message in zip(uses, output_of(program).splitlines(), strict=True):
        assert f"pip install 'nonsmooth[{extra}]'" in message
