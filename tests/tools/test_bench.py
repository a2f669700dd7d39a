"""The benchmark runner, on cases that cost nothing, and the agreement of the docs with the kept results."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest

from companion.failures import reason_for
from tools.bench import data, docs
from tools.bench.__main__ import main
from tools.bench.benchmark import Benchmark, Group, Measure, count, figure_name, seeded
from tools.bench.catalogue import BENCHMARKS
from tools.bench.results import KEPT, key_of, read_results
from tools.bench.runner import source_digest

ERROR = Measure("Error", "error_m", "m", most=2)


def constant(error_m, seed):
    return {"error_m": error_m + 0.01 * seed}


def leaves_a_mark(folder, seed):
    with (Path(folder) / str(seed)).open("a") as marks:
        marks.write("x")
    if seed and (Path(folder) / "broken").exists():
        raise OSError("interrupted")
    return {"error_m": 1.0}


def survives_a_bug():
    reason_for(KeyError("a bug"))
    return {"error_m": 1.0}


def benchmark_of(jobs, measure=ERROR, **options):
    return Benchmark("toy", "A toy", [Group("Row", "simulated", jobs, [measure], quick=1)], **options)


def with_error(error_m, measure=ERROR):
    return benchmark_of(seeded(constant, 3, error_m), measure)


@pytest.fixture
def bench(tmp_path):
    def run(benchmark, *arguments):
        return main([*arguments, "--out", str(tmp_path / "out"), "--results", str(tmp_path / "kept.json")], [benchmark])

    (tmp_path / "kept.json").write_text("{}")
    return run


@pytest.mark.parametrize(
    ("better", "error_m", "status"),
    [
        ("lower", 1.05, 0),
        ("lower", 1.2, 1),
        ("lower", 0.5, 0),
        ("lower", math.inf, 1),
        ("higher", 0.5, 1),
        ("higher", 1.5, 0),
        ("nearer 3", 4.0, 0),
        ("nearer 3", 6.0, 1),
        ("neither", 9.0, 0),
    ],
)
def test_only_a_regression_beyond_the_scatter_fails_a_run(bench, better, error_m, status):
    measure = replace(ERROR, better=better)
    assert bench(with_error(1.0, measure), "--record") == 0
    assert bench(with_error(error_m, measure)) == status


def test_a_known_miss_is_listed_and_does_not_fail(bench, capsys):
    bench(with_error(3.0), "--record")
    assert "New misses" in capsys.readouterr().out
    assert bench(with_error(3.0)) == 0
    assert "Known misses:\n  toy:quick: Row / Error: 3 m" in capsys.readouterr().out


def test_the_scatter_comes_from_the_cases_and_has_a_floor():
    wide, narrow = ([{"error_m": each} for each in errors] for errors in ((1, 3), (2, 2)))
    assert ERROR.figure(wide, "real").scatter == 2
    assert ERROR.figure(narrow, "real").scatter == 0.2
    assert count("Count", "error_m").figure(wide, "real").scatter == 0


def test_a_run_resumes_and_shares_its_cases_with_the_quick_variant(bench, tmp_path):
    benchmark = benchmark_of(seeded(leaves_a_mark, 2, str(tmp_path)))
    (tmp_path / "broken").touch()
    assert bench(benchmark, "--record") == 1
    assert not read_results(tmp_path / "kept.json")
    (tmp_path / "broken").unlink()
    assert bench(benchmark, "--record") == bench(benchmark, "--quick") == 0
    assert [(tmp_path / seed).read_text() for seed in "01"] == ["x", "xx"]
    assert set(read_results(tmp_path / "kept.json")) == {"toy:quick", "toy:full"}


def test_the_cache_is_keyed_by_the_content_of_the_source(tmp_path):
    (tmp_path / "companion").mkdir()
    digests = []
    for text in "a = 1", "a = 2", "a = 1":
        (tmp_path / "companion" / "tuning.py").write_text(text)
        digests.append(source_digest(tmp_path))
    assert digests[0] == digests[2] != digests[1]


def test_an_exception_that_the_estimator_survived_fails_the_run(bench, capsys):
    assert bench(benchmark_of([partial(survives_a_bug)])) == 1
    assert "KeyError: 'a bug'" in capsys.readouterr().out


def test_missing_data_skip_a_benchmark(bench, capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(data, "SHARED", tmp_path)
    assert bench(benchmark_of([partial(survives_a_bug)], reason_to_skip=data.needs("kitti"))) == 0
    assert "Set COMPANION_SHARED" in capsys.readouterr().out


def test_a_table_shows_its_figures_or_says_that_it_has_none(bench, tmp_path):
    page, benchmark = "Before\n<!-- figures: toy -->\nstale\n<!-- end -->\nAfter", with_error(3.0)
    assert "not been measured" in docs.with_tables(page, {}, [benchmark])
    bench(benchmark, "--record")
    text = docs.with_tables(page, read_results(tmp_path / "kept.json"), [benchmark])
    assert "| Row | Simulated | 3 | 3.01 m, **missed** |\n| Target | | | ≤ 2 |" in text
    assert text.startswith("Before") and text.endswith("After") and "stale" not in text


@pytest.mark.parametrize("page", docs.PAGES, ids=lambda page: page.name)
def test_the_docs_agree_with_the_kept_results(page):
    text = page.read_text()
    assert docs.with_tables(text, read_results(KEPT)) == text, "Run python -m tools.bench.docs"


def test_the_docs_have_a_table_for_each_benchmark_and_quote_only_figures_that_exist():
    text = "".join(page.read_text() for page in docs.PAGES)
    assert [each.name for each in BENCHMARKS if f"<!-- figures: {each.name} -->" not in text] == []
    figures = {(b.name, figure_name(group, each)) for b in BENCHMARKS for group in b.groups for each in group.measures}
    assert set(docs.headline_references()) <= figures


def test_each_quick_figure_has_a_kept_one_to_be_compared_with():
    kept = read_results(KEPT)
    for benchmark in BENCHMARKS:
        cases = {figure_name(g, each): g.quick for g in benchmark.groups if g.quick for each in g.measures}
        figures = kept[key_of(benchmark.name, "quick")].figures if cases else {}
        assert {name: figure.cases for name, figure in figures.items()} == cases
        assert not (cases and benchmark.runs_alone), "A quick figure must not depend on the machine's load"
