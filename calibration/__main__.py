"""Run the trials, name each that is not right, and print the table."""

import argparse
import contextlib
import json
import os
import secrets
from pathlib import Path

import numpy as np

from calibration.mechanisms import MECHANISMS, without
from calibration.problem import draw_size
from calibration.questions import QUESTIONS
from calibration.trial import VERDICTS, trials

QUANTILES = {"median": 0.5, "90%": 0.9, "99%": 0.99, "most": 1.0}


def table(results):
    """For each solver, the share of each verdict, and the quantiles of the true error over its estimate."""
    judged = [verdict for verdict in VERDICTS if verdict not in ("crashed", "no answer")]
    rows = [["solver", "problems", *judged, *QUANTILES, "time"], ["---", *["--:"] * (len(judged) + len(QUANTILES) + 2)]]
    for name in [*(question.__name__ for question in QUESTIONS), "all"]:
        if own := [r for r in results if name in (r.solver, "all") and r.verdict != "no answer"]:
            shares = [f"{np.mean([r.verdict == verdict for r in own]):.1%}" for verdict in judged]
            ratios = np.quantile([r.ratio for r in own if r.ratio >= 0] or [np.nan], list(QUANTILES.values()))
            label, seconds = name if name == "all" else f"`{name}`", sum(r.seconds for r in own)
            rows.append(
                [
                    label,
                    f"{len(own):,}",
                    *shares,
                    *(f"{q:.2f}" if q < 10 else f"{q:.0f}" for q in ratios),
                    f"{seconds:.0f} s",
                ]
            )
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def main():
    parser = argparse.ArgumentParser("make calibrate ARGS=", description=__doc__)
    parser.add_argument("--count", type=int, default=200, help="the number of problems")
    parser.add_argument("--first", type=int, default=secrets.randbelow(10**9), help="the first seed; by default fresh")
    parser.add_argument("--seeds", type=int, nargs="+", help="these problems only")
    parser.add_argument("--solver", choices=[question.__name__ for question in QUESTIONS], help="its problems only")
    parser.add_argument("--least-size", type=int, default=0, help="only plants with about so many states or more")
    parser.add_argument("--without", choices=MECHANISMS, help="switch this mechanism off")
    parser.add_argument("--solver-seconds", type=int, default=30, help="after which a solver is too slow")
    parser.add_argument("--answer-seconds", type=int, default=10, help="after which a problem has no dense answer")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--record", type=Path, help="a file for all trials, as JSON")
    options, results = parser.parse_args(), []
    seeds = options.seeds or range(options.first, options.first + options.count)
    seeds = [seed for seed in seeds if options.solver in (None, QUESTIONS[seed % len(QUESTIONS)].__name__)]
    seeds = [seed for seed in seeds if draw_size(np.random.default_rng(seed)) >= options.least_size]
    with without(options.without) if options.without else contextlib.nullcontext():
        for result in trials(seeds, options.workers, options.solver_seconds, options.answer_seconds):
            results.append(result)
            if result.verdict != "right" or options.seeds:
                print(f"{result.verdict}: seed {result.seed}, {result.solver}, {result.details}", flush=True)
    if options.record:
        options.record.write_text(json.dumps([result._asdict() for result in sorted(results)], indent=0))
    counts = {verdict: sum(result.verdict == verdict for result in results) for verdict in VERDICTS}
    print(
        f"\n{table(results)}\n\nSeeds {min(seeds)} to {max(seeds)}: {', '.join(f'{n} {v}' for v, n in counts.items())}."
    )
    raise SystemExit(bool(counts["wrong"] or counts["crashed"]))


if __name__ == "__main__":
    main()
