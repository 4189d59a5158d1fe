"""Command lines, tables, saved results and figures."""

from __future__ import annotations

import argparse
import json
import platform
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np

from nonsmooth._core.threads import thread_count

from ._problems import select

Row = dict[str, Any]


def parser(doc: str, cap: float, sections: Sequence[str] = ()) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(
        description=doc, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    result.add_argument("names", nargs="*", help="problems, or parts of their names")
    if sections:
        result.add_argument("--sections", nargs="+", choices=sections, default=list(sections))
    result.add_argument("--cap", type=float, default=cap, help=f"seconds per fit ({cap:g})")
    result.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    result.add_argument("--report", action="store_true", help="only report saved results")
    return result


def machine() -> str:
    processor = platform.processor() or platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line.split(":")[1].strip() for line in lines if "model name" in line)
    versions = []
    for name in ("numpy", "scipy", "scikit-learn", "rehline", "skglm", "cvxpy", "clarabel"):
        with suppress(PackageNotFoundError):
            versions.append(f"{name} {version(name)}")
    python = f"Python {platform.python_version()}"
    return f"{processor}, {thread_count()} cores; {python}, {', '.join(versions)}"


def save(path: Path, content: Any) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(content, default=lambda value: value.tolist()))


def read(path: Path) -> Any:
    return json.loads(path.read_text()) if path.exists() else None


def cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "**no**"
    if isinstance(value, float):
        return f"{value:.0f}" if 100 <= abs(value) < 1e6 else f"{value:.3g}"
    return "-" if value is None else str(value)


def table(rows: Sequence[Row]) -> str:
    """Return a Markdown table. Keys that start with an underscore are left out."""
    columns = list(dict.fromkeys(key for row in rows for key in row if key[0] != "_"))
    lines = [columns, ["---"] * len(columns), *([cell(r.get(c)) for c in columns] for r in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def geometric_mean(values: Sequence[float]) -> float:
    return float(np.exp(np.mean(np.log(values))))


def publish(path: Path, parts: Sequence[str]) -> None:
    text = "\n\n".join(parts) + "\n"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    print(text)


def run_sections(
    program: str,
    sections: Mapping[str, tuple[Callable[[str, argparse.Namespace], list[Row]], list[str]]],
    args: argparse.Namespace,
) -> dict[str, list[Row]]:
    """Measure the chosen sections on the chosen problems, then report all that is saved.

    A section is a function from a problem's name to rows, with the names of its problems. Its
    docstring heads its table.
    """
    chosen, parts, found = select(args.names), [machine()], {}
    for section, (measure, names) in sections.items():
        rows = []
        for name in names:
            path = args.out / program / section / f"{name}.json"
            if section in args.sections and name in chosen and not args.report:
                fresh = [{"problem": name, **row} for row in measure(name, args)]
                save(path, fresh)
                for row in fresh:
                    shown = (f"{k}: {cell(v)}" for k, v in row.items() if k[0] != "_")
                    print(f"[{section}]", ", ".join(shown), flush=True)
            rows += read(path) or []
        if rows:
            found[section] = rows
            parts += [f"## {section}", " ".join(measure.__doc__.split()), table(rows)]
    print()
    publish(args.out / f"{program}.md", parts)
    return found


def panels(count: int, columns: int = 4) -> tuple[Any, list[Any]]:
    """Return a figure, made without a display, and ``count`` axes."""
    from matplotlib.figure import Figure

    columns = min(count, columns)
    rows = -(-count // columns)
    size = (4.2 * columns, 3.3 * rows) if count > 1 else (6, 4)
    figure = Figure(figsize=size, layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for ax in axes:
        ax.grid(alpha=0.25)
    return figure, axes
