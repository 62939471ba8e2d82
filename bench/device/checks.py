"""The machine, and the doctor's checks of it."""

from collections.abc import Iterator

import jax

from bench.device.running import Figures
from bench.speed import baselines
from jaxcop.doctor import examination


def machine(quick: bool) -> Iterator[Figures]:
    """The device, the libraries, and a sentence that names them."""
    yield examination.machine() | {"hardware": baselines.hardware(None)}


def card() -> Figures:
    """What this process's trials decided, and the most that it has held on any card."""
    peaks = [(one.memory_stats() or {}).get("peak_bytes_in_use") for one in jax.local_devices()]
    return examination.features() | {"peak_bytes": max(filter(None, peaks), default=None)}


def doctor(quick: bool) -> Iterator[Figures]:
    """Every check, and those that went `wrong`. The problems are small in any case."""
    yield card()
    findings = []
    for finding in examination.findings():
        findings.append(finding)
        wrong = [str(one) for one in findings if not one.passed]
        yield {"checks": [one._asdict() for one in findings], "wrong": wrong}
