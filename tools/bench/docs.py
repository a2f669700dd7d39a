"""`python -m tools.bench.docs` rewrites the tables of figures in the docs from the kept results.

A table stands between the lines `<!-- figures: NAME -->` and `<!-- end -->`. NAME is a benchmark's, or `headline`.
"""

import re
from collections.abc import Sequence

from tools.bench.benchmark import Benchmark, Figure, Group, figure_name
from tools.bench.catalogue import BENCHMARKS
from tools.bench.results import KEPT, Result, Results, key_of, number_text, read_results, target_text
from tools.bench.runner import ROOT

PAGES = ROOT / "README.md", ROOT / "docs" / "benchmarks.md", ROOT / "docs" / "sitl.md"
_BLOCK = re.compile(r"(<!-- figures: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)
_REFERENCE = re.compile(r"\{(\S+?): (.+?)\}")
_MOST_ROWS_TO_TRANSPOSE = 3
# The README's rows: the case, its data, and its result, in which {benchmark: row / column} stands for a figure.
_HEADLINE = (
    (
        "EuRoC MH01, stereo, 20 s",
        "Real",
        "ATE {real: MH01, stereo / ATE} at {real: MH01, stereo / Coverage} coverage",
    ),
    (
        "EuRoC MH05, one camera, 29 s",
        "Real",
        "ATE {real: MH05, one camera / ATE} at {real: MH05, one camera / Coverage} coverage; "
        "{starts: MH05, one camera / Median ATE} in the median of several starts",
    ),
    (
        "PX4 1.14 in the loop, with no GPS",
        "Simulated and rendered",
        "Holds within {sitl: square / Hold} in gusts; lands within {sitl: square / Landing} of the pad's centre, "
        "or {sitl: gps-loss / Landing} after losing GPS in flight",
    ),
    (
        "ArduCopter 4.7 in the loop, with no GPS",
        "Simulated and rendered",
        "Holds within {sitl-ardupilot: square / Hold} in gusts; lands within {sitl-ardupilot: square / Landing}, "
        "or {sitl-ardupilot: gps-loss / Landing} after losing GPS in flight",
    ),
    (
        "ORB-SLAM2 track of unknown scale, with 0.2 m GPS",
        "Real track and IMU; GPS made from truth",
        "ATE {orbslam: V1_01 / ATE}, scale within {orbslam: V1_01 / Worst scale error}",
    ),
    (
        "Landing on a marker after 150 m with no GPS",
        "Rendered",
        "{marker-landing: One marker / Median landing error} in the median, "
        "{marker-landing: One marker / Worst landing error} at worst",
    ),
    (
        "600 m at a height of 80 m, after GPS is lost",
        "Rendered",
        "{high: Handover to vo / Mean level error} of the distance, in the mean",
    ),
    (
        "A fixed wing, 400 s and eight turns after GPS is lost",
        "Simulated tracks",
        "{wing-turns: Priors on / Mean level error} of the distance, in the mean",
    ),
    (
        "PX4 and ArduCopter logs, with no vision",
        "Real",
        "{logs: PX4 quad, until its impact / RMS distance} and {logs: ArduCopter, whole / RMS distance} RMS "
        "from the autopilot's estimate",
    ),
)


def write_docs() -> None:
    results = read_results(KEPT)
    for page in PAGES:
        page.write_text(with_tables(page.read_text(), results))


def with_tables(text: str, results: Results, benchmarks: Sequence[Benchmark] = BENCHMARKS) -> str:
    by_name = {each.name: each for each in benchmarks}

    def filled(block: re.Match[str]) -> str:
        table = _headline(results) if block[2] == "headline" else _table(by_name[block[2]], results)
        return f"{block[1]}{table}\n{block[3]}"

    return _BLOCK.sub(filled, text)


def headline_references() -> list[tuple[str, str]]:
    """The benchmark and the name of each figure that the README quotes."""
    return [each for _, _, template in _HEADLINE for each in _REFERENCE.findall(template)]


def _result_of(name: str, results: Results) -> Result | None:
    return results.get(key_of(name, "full")) or results.get(key_of(name, "quick"))


def _headline(results: Results) -> str:
    def quoted(reference: re.Match[str]) -> str:
        result = _result_of(reference[1], results)
        if not result or not (figure := result.figures.get(reference[2])):
            raise LookupError(reference[0])
        return number_text(figure.value, figure.unit, digits=2)

    rows = [["", "Data", "Result"]]
    for case, data, template in _HEADLINE:
        try:
            rows.append([case, data, _REFERENCE.sub(quoted, template)])
        except LookupError:
            rows.append([case, data, "Not measured yet"])
    return _markdown(rows)


def _table(benchmark: Benchmark, results: Results) -> str:
    command = f"`python -m tools.bench {benchmark.name}`"
    result = _result_of(benchmark.name, results)
    measured = {each.title: row for each in benchmark.groups if result and (row := _figures_of(each, result))}
    if not result or not measured:
        return f"This has not been measured yet. {command} measures it."
    columns = list(dict.fromkeys(title for row in measured.values() for title in row))
    # A target that all rows share is written once.
    targets = [{target_text(row[title]) for row in measured.values() if title in row} for title in columns]
    shared = [each.pop() if len(each) == 1 else "" for each in targets]
    rows = [["", "Data", "Cases", *columns]]
    for title, row in measured.items():
        first = next(iter(row.values()))
        cells = [_cell(row.get(column), bool(target)) for column, target in zip(columns, shared, strict=True)]
        rows.append([title, first.data.capitalize(), str(first.cases), *cells])
    rows += [["Target", "", "", *shared]] * any(shared)
    is_wide = len(measured) <= _MOST_ROWS_TO_TRANSPOSE < len(columns)
    if key_of(benchmark.name, "full") not in results:
        command = f"`python -m tools.bench --quick {benchmark.name}`"
    source = f"Measured by {command} at commit {result.commit}, on {result.machine}."
    return f"{_markdown(list(zip(*rows, strict=True)) if is_wide else rows)}\n\n{source}"


def _figures_of(group: Group, result: Result) -> dict[str, Figure]:
    return {each.title: figure for each in group.measures if (figure := result.figures.get(figure_name(group, each)))}


def _cell(figure: Figure | None, is_target_shared: bool) -> str:
    if figure is None:
        return ""
    target = "" if is_target_shared else target_text(figure)
    return number_text(figure.value, figure.unit) + f" ({target})" * bool(target) + ", **missed**" * figure.is_missed


def _markdown(rows: Sequence[Sequence[str]]) -> str:
    head, *body = ("|" + "".join(f" {cell} |" if cell else " |" for cell in row) for row in rows)
    return "\n".join([head, "|---" * len(rows[0]) + "|", *body])


if __name__ == "__main__":
    write_docs()
