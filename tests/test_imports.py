import subprocess
import sys
from pathlib import Path

import nonsmooth

EXTRAS = ["sklearn", "joblib", "pandas", "jax", "torch", "matplotlib", "dask", "hypothesis"]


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
