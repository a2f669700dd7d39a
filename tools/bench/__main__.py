"""Runs benchmarks and compares them with the kept results. It exits 1 on a regression or a crash."""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from companion.service.kernels import compiled_kernels
from tools.bench.benchmark import Benchmark, Figure, Job, Variant, figure_name
from tools.bench.catalogue import BENCHMARKS
from tools.bench.comparison import Verdict
from tools.bench.docs import write_docs
from tools.bench.results import (
    KEPT,
    Result,
    Results,
    current_commit,
    current_machine,
    key_of,
    read_results,
    write_results,
)
from tools.bench.runner import Outcome, Runner, label_of, source_digest


def main(arguments: Sequence[str] | None = None, benchmarks: Sequence[Benchmark] = BENCHMARKS) -> int:
    options = _parse(arguments, benchmarks)
    variant: Variant = "quick" if options.quick else "full"
    verdict, commit, kept = Verdict(), current_commit(), read_results(options.results)
    chosen = _choose(benchmarks, options, variant, verdict)
    runner = Runner(options.out / "cases" / source_digest(), options.jobs, options.fresh)
    longest_first = sorted(chosen, key=lambda each: not each.is_long)
    with compiled_kernels():
        runner.run(
            [job for each in longest_first if not each.runs_alone for job in _jobs(each, variant)],
            [job for each in chosen if each.runs_alone for job in _jobs(each, variant)],
        )
    results: Results = {}
    for benchmark in chosen:
        outcomes = {label: runner.outcomes[label] for label in map(label_of, _jobs(benchmark, variant))}
        if failures := [f"{benchmark.name}: {label}\n{each.error}" for label, each in outcomes.items() if each.error]:
            verdict.failures += failures
            continue
        # The quick cases are among the full ones, so a full run gives both results.
        for each in dict.fromkeys(("quick", variant)):
            if result := _result_of(benchmark, each, outcomes, commit):
                key = key_of(benchmark.name, each)
                results[key] = result
                verdict.compare(key, benchmark.title, result, kept.get(key))
        if options.verbose:
            print(*(f"{label}: {_brief(each)}" for label, each in outcomes.items()), sep="\n")
    write_results(options.out / "results.json", results)
    verdict.show()
    if options.record:
        write_results(options.results, kept | results)
        if options.results == KEPT:
            write_docs()
    return int(bool(verdict.failures) if options.record else verdict.has_failed)


def _parse(arguments: Sequence[str] | None, benchmarks: Sequence[Benchmark]) -> argparse.Namespace:
    names = [each.name for each in benchmarks]
    parser = argparse.ArgumentParser(prog="python -m tools.bench", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(names)}; all by default")
    parser.add_argument("--quick", action="store_true", help="only the quick cases")
    parser.add_argument("--record", action="store_true", help="keep this run's results, and rewrite the docs' tables")
    parser.add_argument("--out", type=Path, default=Path("out/bench"), metavar="DIR", help="for results and cache")
    parser.add_argument("--results", type=Path, default=KEPT, metavar="FILE", help="the results to compare with")
    parser.add_argument("--rows", default="", metavar="TEXT", help="only the rows whose title holds this text")
    parser.add_argument("--cases", type=_positive, metavar="N", help="at most this many cases in each row")
    parser.add_argument("--jobs", type=_positive, metavar="N", help="processes; one for each core by default")
    parser.add_argument("--fresh", action="store_true", help="run again the cases that are in the cache")
    parser.add_argument("--verbose", action="store_true", help="also print each case's values")
    options = parser.parse_intermixed_args(arguments)
    if unknown := set(options.names) - set(names):
        parser.error(f"no benchmark {', '.join(sorted(unknown))}: choose from {', '.join(names)}")
    if options.record and (options.rows or options.cases):
        parser.error("--record keeps whole benchmarks only: leave out --rows and --cases")
    if options.results != KEPT and not options.record and not options.results.is_file():
        parser.error(f"{options.results}: not found. Give the results.json of an earlier run.")
    return options


def _positive(text: str) -> int:
    if (number := int(text)) < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return number


def _choose(
    benchmarks: Sequence[Benchmark], options: argparse.Namespace, variant: Variant, verdict: Verdict
) -> list[Benchmark]:
    chosen = []
    for whole in benchmarks:
        if whole.name not in options.names and (options.names or whole.is_opt_in):
            continue
        groups = [replace(each, jobs=each.jobs[: options.cases]) for each in whole.groups if options.rows in each.title]
        benchmark = replace(whole, groups=groups)
        if not _jobs(benchmark, variant):
            verdict.skipped += [f"{whole.name}: it has no such {variant} case."] * bool(options.names)
        elif reason := benchmark.reason_to_skip():
            verdict.skipped.append(f"{whole.name}: {reason}")
        else:
            chosen.append(benchmark)
    return chosen


def _jobs(benchmark: Benchmark, variant: Variant) -> list[Job]:
    return [job for group in benchmark.groups for job in group.jobs_of(variant)]


def _result_of(benchmark: Benchmark, variant: Variant, outcomes: dict[str, Outcome], commit: str) -> Result | None:
    figures: dict[str, Figure] = {}
    for group in benchmark.groups:
        if values := [outcomes[label_of(job)].values for job in group.jobs_of(variant)]:
            figures |= {figure_name(group, each): each.figure(values, group.data) for each in group.measures}
    cpu_s = sum(outcomes[label].cpu_s for label in set(map(label_of, _jobs(benchmark, variant))))
    return Result(commit, current_machine(), round(cpu_s), figures) if figures else None


def _brief(outcome: Outcome) -> str:
    def text(value: float | list[float]) -> str:
        return " ".join(f"{each:.4g}" for each in (value[:10] if isinstance(value, list) else [value]))

    return ", ".join(f"{key} {text(value)}" for key, value in outcome.values.items())


if __name__ == "__main__":
    sys.exit(main())
