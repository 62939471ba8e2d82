"""Dask clusters on 127.0.0.1 that are empty, grow, or lose their scheduler."""

import logging
import os
import re
import subprocess
import sys
from dataclasses import dataclass
from logging.handlers import BufferingHandler

import dask
import pytest
from distributed import Client, LocalCluster, get_worker

import jaxcop as jc
from jaxcop.runs import tasks
from jaxcop.runs.width import Demand
from tests.conftest import ROOT

ONE_BY_ONE = Demand(1, 1, None, 1)


@pytest.fixture
def cluster():
    """No workers yet. Those that come are threads of this process."""
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "3s"}),
        LocalCluster(
            n_workers=0,
            threads_per_worker=1,
            processes=False,
            protocol="tcp",
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as found,
    ):
        yield found


def squares(shared, numbers):
    return [{"square": shared * number**2} for number in numbers]


def sizes(scheduler, count, demand, after_each=lambda: None):
    found = []
    with tasks.Runner("", count, None, scheduler, False) as runner:
        for batch, _ in runner.batches(squares, 1, range(count), demand, str):
            found.append(batch)
            after_each()
    assert sorted(sum(found, [])) == list(range(count))
    return [len(batch) for batch in sorted(found)]


def test_a_study_without_workers_says_so_and_gives_up(cluster, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("JAXCOP_WORKER_WAIT", "0.1")
    monkeypatch.setattr("jaxcop.study.engine.true_parts", lambda *_: None)
    with pytest.raises(jc.InputError, match="no workers for 0.1 s.*JAXCOP_WORKER_WAIT.*--resume"):
        jc.Model().study(3, out=tmp_path, scheduler=cluster.scheduler_address, progress=False)
    assert capsys.readouterr().err.count("has no workers. Waiting up to 0.1 s") == 1


@pytest.mark.parametrize("given", ["soon", "-1", "nan"])
def test_the_wait_must_be_a_number_of_seconds(cluster, monkeypatch, given):
    monkeypatch.setenv("JAXCOP_WORKER_WAIT", given)
    with pytest.raises(jc.InputError, match=f"JAXCOP_WORKER_WAIT is '{given}'"):
        sizes(cluster.scheduler_address, 2, ONE_BY_ONE)


def test_work_starts_when_a_worker_comes_and_ends_when_all_have_gone(cluster, monkeypatch):
    leaving = False

    def arrive(message, **_):
        assert "Waiting" in message
        if leaving:
            connection._patience = 0
        else:
            cluster.scale(1)

    monkeypatch.setattr("jaxcop.runs.cluster.print", arrive, raising=False)
    with tasks.Runner("", 0, None, cluster.scheduler_address, False) as runner:
        connection = runner._cluster
        batches = runner.batches(squares, 2, range(3, 999), ONE_BY_ONE, str)
        (number,), (result,) = next(batches)
        assert result == {"square": 2 * number**2}
        leaving = True
        cluster.scale(0)
        with pytest.raises(jc.InputError, match="has had no workers"):
            list(batches)


@dataclass(frozen=True)
class OnlyWorkersKnow(Demand):
    def width(self):
        get_worker()
        assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
        return self.batch or 5


def test_a_workers_memory_sizes_the_batches_and_the_first_worker_does_not_take_all(
    cluster, monkeypatch
):
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    cluster.scale(1)
    with Client(cluster, set_as_default=False) as client:
        client.wait_for_workers(1)
        assert sizes(client, 50, OnlyWorkersKnow(1, 1, None, None)) == [5] * 10
        assert sizes(client, 16, OnlyWorkersKnow(1, 1, None, None)) == [2] * 8
        assert sizes(client, 16, OnlyWorkersKnow(1, 1, None, 7)) == [7, 7, 2]

        monkeypatch.setattr("jaxcop.runs.cluster._FEWEST_SHARES", 4)
        monkeypatch.setattr("jaxcop.runs.cluster._SECONDS_BETWEEN_COUNTS", 0)

        def grow():
            cluster.scale(6)
            client.wait_for_workers(6)

        assert sizes(client, 12, OnlyWorkersKnow(1, 1, None, None), grow) == [3, 3, 2, 2, 2]


def too_big(shared, numbers):
    raise MemoryError("Even one fit alone")


def test_a_tasks_own_error_is_not_blamed_on_the_scheduler(cluster):
    cluster.scale(1)
    with (
        tasks.Runner("", 2, None, cluster.scheduler_address, False) as runner,
        pytest.raises(MemoryError, match="Even one fit alone"),
    ):
        runner.map(too_big, None, [1, 2], ONE_BY_ONE, str)


def test_a_lost_scheduler_is_named_and_finished_work_is_kept(cluster, tmp_path, monkeypatch):
    logged = BufferingHandler(99)
    logged.setLevel(logging.ERROR)
    monkeypatch.setattr(logging.getLogger("distributed.client"), "handlers", [logged])
    monkeypatch.setattr("jaxcop.runs.cluster._SECONDS_TO_CONNECT", 3)
    cluster.scale(1)
    name = "from {}".format
    with tasks.Runner("", 50, tmp_path, cluster.scheduler_address, False) as runner:
        keep = runner.keep

        def keep_and_lose(*result):
            keep(*result)
            cluster.sync(cluster.scheduler.close)

        monkeypatch.setattr(runner, "keep", keep_and_lose)
        with pytest.raises(jc.InputError, match="scheduler tcp://127.0.0.1.* was lost.*--resume"):
            runner.map(squares, 1, range(50), ONE_BY_ONE, name)
    assert len(list(tmp_path.glob("from *.json"))) == 1 and not logged.buffer
    with tasks.Runner("", 50, tmp_path, None, False) as runner:
        found = runner.map(lambda _, jobs: [{"again": True}], 1, range(50), ONE_BY_ONE, name)
    assert found.count({"again": True}) == 49


@pytest.mark.long
def test_the_manuals_slurm_job_runs_with_stand_ins_for_slurm(tmp_path):
    recipe = re.search(r"```bash\n(#!.*?)```", (ROOT / "docs/clusters.md").read_text(), re.S)[1]
    assert all(word in recipe for word in ("--mem", "--time", "--port 0"))
    (tmp_path / "configs").mkdir()
    (tmp_path / "configs/gas_simulation.toml").write_text(
        "study.replications = 2\nsimulate = {days = 200, series = 3}\n"
        "copula = {model = 'dcc', family = 'gaussian'}\ninference = {method = 'mle', kept = 2}\n"
    )
    stand_ins = (
        "hostname() { echo 127.0.0.1; }\n"
        'srun() { shift; exec "$@" --host 127.0.0.1 --dashboard-address 127.0.0.1:0; }\n'
    )
    path = f"{os.path.dirname(sys.executable)}:{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-c", stand_ins + recipe],
        cwd=tmp_path,
        env=os.environ | {"PATH": path, "SLURM_JOB_ID": "7"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert jc.load(tmp_path / "study").estimates["replication"].nunique() == 2
