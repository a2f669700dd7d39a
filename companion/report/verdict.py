"""The report's findings: one for each cause, with what followed from it and what to do about it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from companion.causes import CAUSES
from companion.report.measures import Comparison
from companion.report.remedies import Advice, advice_of
from companion.report.symptoms import Severity, Symptom, symptoms
from companion.report.trace import Stretch, Trace
from drivers.samples import FindingCode

_NEAR_S = 3.0  # a fault takes about this long to be measured, or to have its effect


@dataclass(eq=False)
class Finding:
    severity: Severity
    text: str
    advice: Advice
    stretches: list[Stretch]  # its own and its effects'. There are none if it is of the whole flight.
    code: FindingCode | None = None  # set if the estimator named the cause
    effects: list[str] = field(default_factory=list)

    @property
    def period_s(self) -> tuple[float, float] | None:
        if not self.stretches:
            return None
        return min(each.from_s for each in self.stretches), max(each.to_s for each in self.stretches)


def findings(trace: Trace, summary: Mapping[str, Any], comparison: Comparison | None) -> list[Finding]:
    """Errors first, and then by time."""
    found = [_of_cause(trace, each) for each in summary["findings"]]
    for symptom in symptoms(trace, summary, comparison):
        _place(symptom, found)
    return sorted(found, key=lambda each: (each.severity != "error", each.period_s or (0.0, 0.0)))


def headline(found: Sequence[Finding]) -> str:
    if not found:
        return "Nothing went wrong."
    count = "One thing needs" if len(found) == 1 else f"{len(found)} things need"
    return f"{count} attention{' before the next flight' * any(each.severity == 'error' for each in found)}."


def _of_cause(trace: Trace, entry: Mapping[str, Any]) -> Finding:
    code, at_s = entry["code"], entry["at_s"]
    events = [each for each in trace.events if each.code == code]
    times_s = [at_s, *(max(trace.seconds(each.time_ns), at_s) for each in events)]
    severity: Severity = "error" if any(each.severity == "error" for each in events) else "warning"
    text = f"{entry['text'].rstrip('.')}, first found at {at_s:.0f} s."
    return Finding(severity, text, advice_of(code), [Stretch(each, each, "") for each in times_s], code)


def _place(symptom: Symptom, found: list[Finding]) -> None:
    """Each of its stretches goes under the finding that explains it. Those that are left make a new finding."""
    shares: dict[Finding | None, list[Stretch]] = {} if symptom.stretches else {_explanation(symptom, None, found): []}
    for stretch in symptom.stretches:
        shares.setdefault(_explanation(symptom, stretch, found), []).append(stretch)
    for finding, stretches in shares.items():
        if finding is None:
            found.append(Finding(symptom.severity, symptom.text(stretches), symptom.advice, stretches))
            continue
        finding.effects.append(symptom.text(stretches))
        finding.stretches += stretches
        finding.severity = "error" if symptom.severity == "error" else finding.severity


def _explanation(symptom: Symptom, stretch: Stretch | None, found: Sequence[Finding]) -> Finding | None:
    """The cause that its words point to; else what went wrong at the same time; else a fault of the aircraft."""
    advice = symptom.advice
    if named := next((each for each in found if each.code in advice.codes), None):
        return named
    related = [each for each in found if symptom.follows_any or (advice.source and each.advice.source == advice.source)]
    if advice.codes:  # a dark view or a loose cable is not the work of some other cause
        related = [each for each in related if not each.code and set(each.advice.codes) & set(advice.codes)]
    lasting = [each for each in related if each.code and CAUSES[each.code].is_lasting]
    at_the_time = [each for each in related if each not in lasting and _is_near(each, stretch)]
    if symptom.follows_any:
        lasting.sort(key=lambda each: not _is_near(each, stretch))
    return next(iter(at_the_time + lasting), None)


def _is_near(finding: Finding, stretch: Stretch | None) -> bool:
    if stretch is None:  # of the whole flight, as when no pose came out
        return finding.code is not None
    return any(
        each.from_s - _NEAR_S <= stretch.to_s and stretch.from_s <= each.to_s + _NEAR_S for each in finding.stretches
    )
