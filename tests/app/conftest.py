import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from app.cli import main
from tests.streams import wait_until


@pytest.fixture
def dfmi(tmp_path, monkeypatch, capsys):
    """Runs a command line in a scratch folder, checks its status, and gives what it printed."""
    monkeypatch.chdir(tmp_path)

    def dfmi(line, *more, status=0):
        outcome = main([*line.split(), *map(str, more)])
        printed = capsys.readouterr()
        assert outcome == status, printed.err
        return printed

    return dfmi


@pytest.fixture
def cluster(tmp_path):
    """A scheduler and two workers on loopback."""
    pytest.importorskip("distributed")
    record = tmp_path / "scheduler.json"
    common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    common += ["--scheduler-file", str(record)]
    worker = ["distributed.cli.dask_worker", "--no-nanny", "--nthreads", "1"]
    environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(tmp_path)}
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", *command, *common],
            cwd=Path(__file__).parents[2],
            env=environment,
            stderr=subprocess.DEVNULL,
        )
        for command in (["distributed.cli.dask_scheduler", "--port", "0"], worker, worker)
    ]
    try:
        wait_until(lambda: record.exists() and record.read_bytes().rstrip().endswith(b"}"))
        yield json.loads(record.read_bytes())["address"], processes[0]
    finally:
        for process in processes:
            process.kill()
            process.wait()
