"""A run's figures beside the kept ones, and the verdict on them."""

from dataclasses import dataclass, field

from rich.console import Console
from rich.table import Table
from rich.text import Text

from tools.bench.benchmark import Figure
from tools.bench.results import Result, number_text, target_text


@dataclass(slots=True)
class Verdict:
    """Each list holds lines for a reader."""

    skipped: list[str] = field(default_factory=list)
    improvements: list[str] = field(default_factory=list)
    known_misses: list[str] = field(default_factory=list)
    new_misses: list[str] = field(default_factory=list)
    regressions: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)

    @property
    def has_failed(self) -> bool:
        return bool(self.regressions or self.failures)

    def compare(self, name: str, title: str, result: Result, kept: Result | None) -> None:
        """Prints a benchmark's table, and notes what stands out in it."""
        heading = f"{name}: {title} ({result.cpu_s} s of CPU)"
        table = Table("", "Now", "Kept", "Scatter", "Target", "", title=heading, title_justify="left")
        for label, figure in result.figures.items():
            before = kept.figures.get(label) if kept else None
            before = before if before and before.cases == figure.cases else None  # or they are of other seeds
            now = number_text(figure.value, figure.unit, 4)
            then = number_text(before.value, before.unit, 4) if before else ""
            line = f"{name}: {label}: {now}" + (f", kept {then}" if before else "")
            cells = label, now, then, number_text((before or figure).scatter, digits=2), target_text(figure)
            table.add_row(*map(Text, cells), self._judge(line, figure, before))
        console = Console()
        console.width = console.width if console.is_terminal else 200
        console.print(table)

    def show(self) -> None:
        for heading, lines in (
            ("Skipped", self.skipped),
            ("Better by more than the scatter", self.improvements),
            ("Known misses", self.known_misses),
            ("New misses", self.new_misses),
            ("REGRESSIONS, beyond the scatter", self.regressions),
            ("FAILURES", self.failures),
        ):
            if lines:
                print(f"\n{heading}:", *(f"  {line}" for line in lines), sep="\n")
        print(f"\n{len(self.regressions)} regressions, {len(self.failures)} failures.")

    def _judge(self, line: str, figure: Figure, before: Figure | None) -> str:
        """The kept scatter is the measure, so that a change cannot excuse itself by scattering more."""
        marks = []
        if before and abs(worse := figure.worse_than(before)) > before.scatter:
            (self.regressions if worse > 0 else self.improvements).append(line)
            marks.append("[bold red]WORSE[/]" if worse > 0 else "[green]better[/]")
        if figure.is_missed:
            is_known = before is not None and before.is_missed
            (self.known_misses if is_known else self.new_misses).append(f"{line}, target {target_text(figure)}")
            marks.append("[yellow]known miss[/]" if is_known else "[red]missed[/]")
        return ", ".join(marks)
