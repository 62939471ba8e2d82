"""Check and time jaxcop on this machine's card, beside its CPU and the baselines.

    python -m bench.device --out DIR [--only WORD...] [--quick]

It writes DIR/device.json, a table in DIR/device.md, and the stages' output in DIR/device.log. A
later run into the same folder adds its rows to those. The exit code is 1 if a stage failed or gave
wrong numbers.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

from bench.device import report, running, stages
from bench.device.record import Record
from jaxcop.core.errors import InputError


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "python -m bench.device",
        description=__doc__,
        epilog="The stages, in order: " + ", ".join(stage.name for stage in stages.STAGES),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    parser.add_argument(
        "--only",
        nargs="+",
        default=[],
        metavar="WORD",
        help="stages by name, or by either half of it: gas/cpu, gas, cpu",
    )
    parser.add_argument(
        "--quick", action="store_true", help="tiny sizes; a CPU may stand in for the card"
    )
    parser.add_argument(
        "--minutes", type=float, help="when to stop: by default 9, or never with --quick"
    )
    parser.add_argument(
        "--in-turn",
        action="store_true",
        help="one stage at a time on all the cores, not the card's and the host's side by side",
    )
    asked = parser.parse_args()
    if asked.minutes is None:
        asked.minutes = float("inf") if asked.quick else stages.MINUTES
    return asked


def _run(asked: argparse.Namespace, scratch: Path) -> Record:
    deadline = time.monotonic() + 60 * asked.minutes
    chosen = stages.chosen(asked.only)
    record = Record(asked.out, asked.quick)
    runner = running.Runner(scratch, asked.quick, deadline, record.log)
    machine = runner.run(stages.MACHINE)
    if "error" in machine:
        raise InputError(f"JAX did not start: {machine['error']}")
    has_card = machine["platform"] != "cpu"
    if not (has_card or asked.quick):
        raise InputError(
            "JAX found no accelerator. Install jaxcop's cuda13 or cuda12 extra and check "
            "JAX_PLATFORMS, or rehearse on the CPU with --quick."
        )
    record.begin(machine)
    runner.run_all(chosen, record.add, side_by_side=has_card and not asked.in_turn)
    return record


def main() -> None:
    """Run the stages, and print the table last."""
    asked = _arguments()
    try:
        with tempfile.TemporaryDirectory() as scratch:
            record = _run(asked, Path(scratch))
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    print(report.page(record.contents))
    sys.exit(bool(report.faults(record.contents["stages"])))


if __name__ == "__main__":
    main()
