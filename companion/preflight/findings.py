"""The result of one check."""

from dataclasses import dataclass
from typing import Literal

Verdict = Literal["pass", "warn", "fail"]


@dataclass(frozen=True, slots=True)
class Finding:
    topic: str
    verdict: Verdict
    text: str
    remedy: str = ""  # shown unless it passes


def graded(warns: bool, fails: bool = False) -> Verdict:
    return "fail" if fails else "warn" if warns else "pass"
