"""Time to 2%, 1e-3 and 1e-6 beside the fastest peer on each problem.

Every solver starts from the same arrays and is timed with its set-up. Errors come from the
returned x, by plain NumPy. Peers get the tolerance and iteration limit that turn out best.
Results are saved by problem, and the table covers all that are saved.
"""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from . import _report
from ._hindsight import OUR_ALLOWANCE, Trial, quickest, targets, try_ours, try_peers
from ._problems import Problem, catalog, load, select

Record = dict[str, Any]
_THREADS = {"default threads": None, "one thread": 1}
_COLORS = {
    "auto": "C0",
    "sublbfgs": "C9",
    "owlqn": "C9",
    "LIBLINEAR": "C1",
    "ReHLine": "C2",
    "skglm": "C4",
    "Clarabel": "C3",
}
_LEGEND = """\
A cell is our seconds and, in brackets, the fastest peer's seconds over ours: above 1, we win.
*2%* is `sublbfgs` (`owlqn` for the logistic loss) with `finish=False`, stopped in hindsight.
*Proven* is `auto` with `tol` at the target, so its time includes the proof.
*Hindsight* is `auto` stopped at its best iteration, as the peers are.
`>` no peer got there within the cap, and the means leave it out. `†` the optimum is known too
roughly for 1e-6, so the last target is 1e-4. *Missed* counts as the time allowed, and as a loss.
The peers may use every core in both tables."""


class Column(NamedTuple):
    title: str
    auto: bool
    target: int
    proven: bool = False


COLUMNS = [
    Column("2%", False, 0),
    Column("1e-3 proven", True, 1, proven=True),
    Column("1e-3 hindsight", True, 1),
    Column("1e-6 proven", True, 2, proven=True),
    Column("1e-6 hindsight", True, 2),
]


class Score(NamedTuple):
    seconds: float
    missed: bool
    peer_seconds: float
    peer: str | None

    @property
    def ratio(self) -> float:
        return self.peer_seconds / self.seconds

    @property
    def lost(self) -> bool:
        return self.missed or self.ratio < 1

    def __str__(self) -> str:
        if self.missed:
            return "**missed**"
        ratio = f"{'' if self.peer else '>'}{_report.cell(self.ratio)}"
        return f"{self.seconds:.3g} ({f'**{ratio}**' if self.lost else ratio})"


def score(record: Record, setting: str, column: Column) -> Score:
    target = record["targets"][column.target]
    trials = [t for t in record["ours"][setting] if (t["solver"] == "auto") == column.auto]
    if column.proven:
        trials = [t for t in trials if t.get("success") and t["tol"] == target and not t["limit"]]
    ours, peer = quickest(trials, target), quickest(record["peers"], target)
    allowed = record["our_cap"] * (OUR_ALLOWANCE if column.auto else 1)
    return Score(
        ours["seconds"] if ours else allowed,
        ours is None,
        peer["seconds"] if peer else record["cap"],
        peer["solver"] if peer else None,
    )


def measure(problem: Problem, cap: float, settings: list[str], saved: Record | None) -> Record:
    """Run our side, and the peers unless their ``saved`` trials are given."""
    return {
        "name": problem.name,
        "machine": _report.machine(),
        "targets": targets(problem),
        "same_run": saved is None,
        "cap": saved["cap"] if saved else cap,
        "our_cap": cap,
        "peers": saved["peers"] if saved else try_peers(problem, cap),
        "ours": {setting: try_ours(problem, cap, _THREADS[setting]) for setting in settings},
    }


def _name(record: Record) -> str:
    marks = " †" * (record["targets"][2] > 1e-6) + " (saved peers)" * (not record["same_run"])
    return f"{record['name']}{marks}"


def _mean(scores: list[Score]) -> float:
    """Problems on which every peer was capped are left out."""
    ratios = [s.ratio for s in scores if s.peer]
    return _report.geometric_mean(ratios) if ratios else float("nan")


def _our_table(records: list[Record], setting: str) -> list[str]:
    scores = {c.title: [score(record, setting, c) for record in records] for c in COLUMNS}
    rows = [
        {"problem": _name(record), **{title: column[i] for title, column in scores.items()}}
        for i, record in enumerate(records)
    ]
    means = {title: _mean(column) for title, column in scores.items()}
    rows.append({"problem": "**geometric mean of the ratios**", **means})
    losses = []
    for title, column in scores.items():
        lost = [
            f"{record['name']} ({'missed' if s.missed else f'{s.ratio:.2f}'})"
            for record, s in zip(records, column, strict=True)
            if s.lost
        ]
        losses.append(f"- Losses at {title}: {', '.join(lost) or 'none'}.")
    return [f"## With {setting}", _report.table(rows), "\n".join(losses)]


def _peer_table(records: list[Record]) -> str:
    def fastest(record: Record, target: float) -> str:
        best = quickest(record["peers"], target)
        return f"{best['seconds']:.3g} {best['solver']}" if best else f">{record['cap']:g}"

    rows = []
    for record in records:
        times = [fastest(record, target) for target in record["targets"]]
        tried = ", ".join(dict.fromkeys(trial["solver"] for trial in record["peers"]))
        cells = dict(zip(("2%", "1e-3", "1e-6"), times, strict=True))
        rows.append({"problem": _name(record), **cells, "peers": tried})
    return _report.table(rows)


def _draw_errors(record: Record, path: Path) -> None:
    """Peers are fits at their own settings. Our curves are one run each, ending at its time."""
    figure, (ax,) = _report.panels(1)
    floor = record["targets"][2] / 100
    ours: list[Trial] = next(iter(record["ours"].values()))
    for solver in ("auto", "sublbfgs", "owlqn"):
        if runs := [t for t in ours if t["solver"] == solver and len(t.get("path", ()))]:
            run = min(runs, key=lambda trial: (trial["error"], trial["seconds"]))
            times = np.array(run["times"]) + max(0, run["seconds"] - run["times"][-1])
            ax.plot(times, np.maximum(run["path"], floor), color=_COLORS[solver], label=solver)
    for solver in dict.fromkeys(trial["solver"] for trial in record["peers"]):
        fits = sorted(
            (trial["seconds"], max(trial["error"], floor))
            for trial in record["peers"]
            if trial["solver"] == solver and trial["error"] is not None
        )
        times, errors = np.reshape(fits, (-1, 2)).T
        label = solver if fits else f"{solver}: no fit ended in time"
        ax.plot(times, np.minimum.accumulate(errors), "o-", ms=3, c=_COLORS[solver], label=label)
    for target in record["targets"]:
        ax.axhline(target, color="0.6", linewidth=0.7, linestyle=":")
    ax.set(xscale="log", yscale="log", title=_name(record))
    ax.set(xlabel="seconds, with set-up", ylabel="relative error")
    ax.legend()
    figure.savefig(path, dpi=110)


def _draw_ratios(records: list[Record], setting: str, path: Path) -> None:
    figure, (ax,) = _report.panels(1)
    figure.set_size_inches(7.5, 1.6 + 0.2 * len(records))
    records = sorted(records, key=lambda record: score(record, setting, COLUMNS[3]).ratio)
    for column, color in ((COLUMNS[1], "C1"), (COLUMNS[3], "C0")):
        scores = [score(record, setting, column) for record in records]
        for height, s in enumerate(scores):
            ax.plot(s.ratio, height, "x" if s.missed else "o" if s.peer else ">", color=color)
        mean = _mean(scores)
        ax.plot([], [], "o", color=color, label=f"{column.title} (geom. mean {mean:.1f})")
    ax.plot([], [], ">", color="0.5", label="at least: peers capped")
    if any(score(r, setting, c).missed for r in records for c in (COLUMNS[1], COLUMNS[3])):
        ax.plot([], [], "x", color="0.5", label="missed")
    ax.axvline(1, color="black", linewidth=1)
    ax.set_yticks(range(len(records)), [_name(record) for record in records], fontsize=9)
    ax.set(xscale="log", xlabel=f"times faster than the fastest peer, with {setting}")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    figure.legend(loc="outside upper center", ncols=4, fontsize=8, frameon=False)
    figure.savefig(path, dpi=130)


def report(records: list[Record], out: Path) -> None:
    parts = [*dict.fromkeys(record["machine"] for record in records), _LEGEND]
    if not all(record["same_run"] for record in records):
        parts.append("**Rows with saved peers are for tuning: their ratios are not of one run.**")
    for setting in _THREADS:
        if having := [record for record in records if setting in record["ours"]]:
            parts += _our_table(having, setting)
            _draw_ratios(having, setting, out / f"peers-{setting.replace(' ', '-')}.png")
    _report.publish(out / "peers.md", [*parts, "## The peers' seconds", _peer_table(records)])


def main(argv: list[str] | None = None) -> None:
    parser = _report.parser(__doc__, cap=20.0)
    parser.add_argument("--ours", action="store_true", help="reuse saved peer times, for tuning")
    parser.add_argument("--threads", choices=["default", "one", "both"], default="both")
    args = parser.parse_args(argv)
    settings = [s for s in _THREADS if args.threads == "both" or s.startswith(args.threads)]
    folder = args.out / "peers"
    for name in select(args.names):
        path = folder / f"{name}.json"
        record = _report.read(path)
        if not args.report:
            if args.ours and record is None:
                raise SystemExit(f"--ours needs saved peer times, and {path} does not exist.")
            start = time.perf_counter()
            record = measure(load(name), args.cap, settings, record if args.ours else None)
            _report.save(path, record)
            cells = "; ".join(f"{c.title} {score(record, settings[0], c)}" for c in COLUMNS)
            print(f"{name} [{time.perf_counter() - start:.0f} s]: {cells}", flush=True)
        if record:
            _draw_errors(record, path.with_suffix(".png"))
    records = [record for name in catalog() if (record := _report.read(folder / f"{name}.json"))]
    if not records:
        raise SystemExit(f"There are no saved results in {folder}.")
    report(records, args.out)


if __name__ == "__main__":
    main()
