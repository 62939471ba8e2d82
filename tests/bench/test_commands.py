"""`python -m bench.speed.commands` leaves out no command or public method. Nothing is timed."""

import inspect

import typer

import jaxcop as jc
from bench.speed import commands, jobs
from bench.speed.commands import Seconds
from jaxcop.cli.commands import app


def public_names():
    names = {f"jaxcop {name}" for name in typer.main.get_command(app).commands}
    for name in jc.__all__:
        thing = getattr(jc, name)
        if inspect.isfunction(thing):
            names.add(name)
        elif inspect.isclass(thing) and not issubclass(thing, Exception):
            members = inspect.getmembers(
                thing, lambda one: callable(one) and not inspect.isclass(one)
            )
            names |= {f"{name}.{member}" for member, _ in members if not member.startswith("_")}
    for name in ("portfolio", "plots"):
        names |= {f"{name}.{member}" for member in getattr(jc, name).__all__}
    return names


def test_every_command_and_method_has_a_row_or_a_reason():
    labels = [job.label for job in (*jobs.COMMANDS, *jobs.METHODS)]
    timed = {label.partition(" (")[0].partition(",")[0] for label in labels}
    excused = {name for names in jobs.NOT_TIMED.values() for name in names}
    assert len(set(labels)) == len(labels)
    assert not timed & excused
    assert timed | excused == public_names()


def test_a_row_has_a_cell_for_each_size_and_quick_jobs_share_a_sentence():
    results = {
        "jaxcop update (5 days)": {5: [Seconds(12.3, 20), Seconds(1.24, 2)], 150: ["over 180"]},
        "read_groups": {5: [Seconds(0.01, 0.01)] * 2},
    }
    lines = commands.table(results, [5, 150, 1000], "wall")
    assert lines[2] == "| `jaxcop update` (5 days) | 12; 1.2 | over 180 | - |"
    assert lines[-1].endswith("every run: `read_groups`.")
    assert "| 20; 2.0 |" in commands.table(results, [5], "cpu")[2]
