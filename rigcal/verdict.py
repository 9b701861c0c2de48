"""Whether a result can be trusted, and why."""

from dataclasses import dataclass
from typing import Literal

Severity = Literal["note", "warning", "failure"]


@dataclass(frozen=True)
class Finding:
    """One reason behind a verdict. ``code`` is stable, for programs; ``message`` and ``advice`` are for people."""

    severity: Severity
    code: str
    message: str
    advice: str = ""

    def __str__(self) -> str:
        return f"{self.message} {self.advice}".strip()


@dataclass(frozen=True)
class Verdict:
    findings: tuple[Finding, ...] = ()

    @property
    def trusted(self) -> bool:
        return self.level != "untrustworthy"

    @property
    def level(self) -> Literal["good", "caution", "untrustworthy"]:
        severities = {finding.severity for finding in self.findings}
        return "untrustworthy" if "failure" in severities else "caution" if "warning" in severities else "good"

    @property
    def worst_first(self) -> list[Finding]:
        return sorted(self.findings, key=lambda finding: ("failure", "warning", "note").index(finding.severity))
