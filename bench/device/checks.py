"""The machine, and the doctor's checks of it."""

from collections.abc import Iterator

from bench import suite
from bench.device.running import Figures
from jaxcop.doctor import examination


def machine(quick: bool) -> Iterator[Figures]:
    """The device, the libraries, and a sentence that names them."""
    yield examination.machine() | {"hardware": suite.hardware(None)}


def doctor(quick: bool) -> Iterator[Figures]:
    """Every check, and those that went `wrong`. The problems are small in any case."""
    findings = []
    for finding in examination.findings():
        findings.append(finding)
        wrong = [str(one) for one in findings if not one.passed]
        yield {"checks": [one._asdict() for one in findings], "wrong": wrong}
