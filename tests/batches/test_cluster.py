"""Batches on a real scheduler and two worker processes, all on loopback. The tests run in order and share them."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

import pandas as pd
import psutil
import pytest
from distributed import Client

import epigrad as eg
from epigrad.app import studies
from epigrad.app.studies.store import load_plain

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("cluster")]

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
# A shell's background jobs, and so some test runners, begin with Ctrl-C ignored.
COMMAND = "import signal, epigrad.app.cli as cli; signal.signal(signal.SIGINT, signal.default_int_handler); cli.main()"


@contextmanager
def process(*arguments, cwd):
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)], cwd=cwd, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as child:
        try:
            yield child
        finally:
            child.kill()


def until(condition):
    deadline = time.monotonic() + 900
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return found


def numbers(result):
    return {(job["region"], job["wave"]): job["parameters"] for job in result.summary["jobs"]}


def saved_jobs(folder):
    """When each finished job was written, once it has been seen to load whole."""
    jobs = list(folder.glob("jobs/[!.]*"))
    assert all(load_plain(job).groups and (job / "report.html").exists() for job in jobs)
    return {job.name: (job / "summary.json").stat().st_mtime_ns for job in jobs}


@pytest.fixture(scope="module")
def local(study, tmp_path_factory):
    """The batch on a local cluster, with the addresses that it listened on meanwhile."""
    folder, listening = tmp_path_factory.mktemp("local") / "batch", set()
    others = psutil.Process().children(recursive=True)

    def watch(stage, done, total):
        if done == 1:
            for each in {psutil.Process(), *psutil.Process().children(recursive=True)} - set(others):
                listening.update(link.laddr for link in each.net_connections() if link.status == "LISTEN")

    return SimpleNamespace(
        result=studies.run(study, folder, workers=1, progress=watch), folder=folder, listening=listening
    )


@pytest.fixture(scope="module")
def cluster(local, tmp_path_factory):
    home = tmp_path_factory.mktemp("cluster")
    with ExitStack() as stack:
        stack.enter_context(
            process("-m", "dask", "scheduler", *LOOPBACK, "--port", 0, "--scheduler-file", "at.json", cwd=home)
        )
        until(lambda: (home / "at.json").exists() and (home / "at.json").read_text().rstrip().endswith("}"))
        address = json.loads((home / "at.json").read_text())["address"]
        options = [*LOOPBACK, "--no-nanny", "--nthreads", 1, "--memory-limit", 0, "--local-directory", home]
        workers = {
            name: stack.enter_context(process("-m", "dask", "worker", address, *options, "--name", name, cwd=home))
            for name in ("one", "two")
        }
        client = stack.enter_context(Client(address, set_as_default=False))
        client.wait_for_workers(2, timeout=900)
        yield SimpleNamespace(address=address, workers=workers, client=client)


def driver(study, out, cluster):
    return process("-c", COMMAND, "run", study, "--out", out, "--scheduler", cluster.address, cwd=out.parent)


def test_a_local_cluster_listens_only_on_loopback(local):
    assert {address.ip for address in local.listening} == {"127.0.0.1"}


def test_a_local_cluster_serves_no_http(local):
    assert len(local.listening) == 3  # Dask's own ports: the scheduler's, the worker's and its nanny's.


def test_ctrl_c_while_the_workers_start_ends_in_one_line(study, tmp_path):
    def workers():
        return [each for each in psutil.Process(child.pid).children() if "spawn_main" in " ".join(each.cmdline())]

    command = [sys.executable, "-c", COMMAND, "run", study, "--out", tmp_path / "out", "--workers", "1"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True) as child:
        (worker,) = until(workers)
        until(lambda: sum(worker.cpu_times()[:2]) > 0.1)
        os.killpg(child.pid, signal.SIGINT)  # as a terminal does
        said = child.communicate()[1]
    unindented = [line for line in said.splitlines() if not line.startswith("  ")]
    assert (child.returncode, unindented) == (130, ["Reading the counts", "counts.csv, Tokyo", "Interrupted."])
    assert not worker.is_running()


def test_every_job_is_listed_and_the_table_is_tidy(local):
    jobs = local.result.summary["jobs"]
    assert [job["status"] for job in jobs] == ["done"] * 6 + ["skipped"] * 2
    assert "Too few cases" in jobs[-1]["reason"]
    table = pd.read_csv(local.folder / "estimates.csv").set_index(["region", "wave", "variant", "quantity"])
    assert table.index.is_unique
    row = table.loc["Osaka", 2, "plain", "r0"]
    assert row["q50"] == pytest.approx(load_plain(local.folder / row["folder"]).groups["posterior"]["r0"].median())
    assert not row["converged"]
    assert not local.result.converged


def test_a_second_run_reuses_every_job_and_a_part_keeps_the_whole(local, study, cli, tmp_path):
    out = shutil.copytree(local.folder, tmp_path / "again")
    before = saved_jobs(out)
    run = cli("run", study, "--out", out, "--region", "東京", "--wave", 2, "--variant", "plain", "--json")
    assert run.code == 3
    assert [(job["region"], job["wave"], job["reused"]) for job in run.json["jobs"]] == [("Tokyo", 2, True)]
    assert saved_jobs(out) == before
    assert numbers(eg.load(out)) == numbers(local.result)


def test_a_jobs_own_study_file_repeats_it(local):
    job = local.result.summary["jobs"][3]
    again = studies.run(local.folder / job["folder"] / "study.toml")
    assert again.summary["parameters"] == load_plain(local.folder / job["folder"]).summary["parameters"]


def test_a_scheduler_gives_the_same_numbers_from_a_saved_study_file(local, cluster, tmp_path):
    result = studies.run(local.folder / "study.toml", tmp_path / "out", scheduler=cluster.address)
    assert numbers(result) == numbers(local.result)
    assert not any(job["reused"] for job in result.summary["jobs"])


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGINT])
def test_an_interrupted_driver_resumes_without_repeating_a_job(local, cluster, study, tmp_path, ending):
    out = tmp_path / "out"
    with driver(study, out, cluster) as child:
        until(lambda: list(out.glob("jobs/[!.]*")) or child.poll() is not None)
        child.send_signal(ending)
        assert child.wait() in (-signal.SIGKILL, 130)
    before = saved_jobs(out)
    assert 0 < len(before) < 6
    assert not (out / "summary.json").exists()
    result = studies.run(study, out, scheduler=cluster.address)
    assert sum(job["reused"] for job in result.summary["jobs"]) == len(before)
    assert before.items() < saved_jobs(out).items()
    assert numbers(result) == numbers(local.result)
    assert not list(out.rglob(".epigrad-*"))


def test_a_full_disk_leaves_no_half_written_job(cluster, study, cli, tmp_path, monkeypatch):
    room = iter(range(10))

    def write_through(file):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", write_through)
    run = cli("run", study, "--out", tmp_path / "out", "--scheduler", cluster.address, "--region", "Tokyo")
    assert run.code == 2
    assert "No space left" in run.stderr
    assert len(saved_jobs(tmp_path / "out")) == len(list((tmp_path / "out/jobs").iterdir())) == 1
    assert not (tmp_path / "out/summary.json").exists()


def test_two_runs_into_one_folder_fit_each_job_once(local, cluster, study, tmp_path):
    out = tmp_path / "out"
    with driver(study, out, cluster) as child:
        until(lambda: list(out.glob("jobs/[!.]*")) or child.poll() is not None)
        stages = []
        second = studies.run(study, out, scheduler=cluster.address, progress=lambda stage, *_: stages.append(stage))
        assert child.wait() == 3
    assert not any(stage == "Fitting" for stage in stages)
    assert numbers(second) == numbers(eg.load(out)) == numbers(local.result)
    assert len(saved_jobs(out)) == 6


def test_a_job_that_fails_stops_no_other(local, cluster, study, tmp_path):
    counts = pd.read_csv(study.parent / "counts.csv")
    counts.loc[30, "Okinawa"] = 2_000_000
    counts.to_csv(tmp_path / "counts.csv", index=False)
    result = studies.run(shutil.copy(study, tmp_path), tmp_path / "out", regions=["Okinawa"], scheduler=cluster.address)
    failed, done = result.summary["jobs"]
    assert (failed["status"], result.warnings[0]["code"]) == ("failed", "jobs_failed")
    assert "more than its" in failed["reason"]
    assert done["parameters"] == numbers(local.result)["Okinawa", 2]


def test_workers_need_neither_the_counts_nor_the_model_on_disk(cluster, study, tmp_path):
    home = shutil.copytree(study.parent, tmp_path / "home")
    (home / "mine.py").write_text("import epigrad as eg\nclass Mine(eg.models.Network): pass\n")
    (home / "study.toml").write_text(study.read_text() + '[model]\nname = "mine.py:Mine"\n')

    def remove_files(stage, done, total):
        if stage == "Fitting":
            shutil.rmtree(home, ignore_errors=True)

    part = {"regions": ["Osaka"], "waves": [1], "scheduler": cluster.address}
    (job,) = studies.run(home / "study.toml", tmp_path / "out", progress=remove_files, **part).summary["jobs"]
    assert job["status"] == "done", job["reason"]
    assert load_plain(tmp_path / "out" / job["folder"]).summary["model"]["name"] == f"{home / 'mine.py'}:Mine"


def test_a_worker_killed_in_a_job_loses_nothing(local, cluster, study, tmp_path):
    def executing():
        return cluster.client.run(lambda dask_worker: (dask_worker.name, len(dask_worker.state.executing))).values()

    until(lambda: not any(count for _, count in executing()))
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(studies.run, study, tmp_path / "out", waves=[1], scheduler=cluster.address)
        busy = until(lambda: [name for name, count in executing() if count])
        cluster.workers[busy[0]].kill()
        assert numbers(running.result()).items() <= numbers(local.result).items()
    assert len(cluster.client.nthreads()) == 1
