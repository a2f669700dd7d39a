"""The result of one check."""

from dataclasses import dataclass
from typing import Literal

from companion.causes import CAUSES
from drivers.samples import FindingCode

Verdict = Literal["pass", "warn", "fail"]


@dataclass(frozen=True, slots=True)
class Finding:
    topic: str
    verdict: Verdict
    text: str
    remedy: str = ""  # shown unless it passes
    code: FindingCode | None = None  # the cause, if it does not pass


def of_cause(topic: str, verdict: Verdict, text: str, code: FindingCode) -> Finding:
    return Finding(topic, verdict, text, CAUSES[code].remedy, code)


def graded(warns: bool, fails: bool = False) -> Verdict:
    return "fail" if fails else "warn" if warns else "pass"
