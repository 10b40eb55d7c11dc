"""What a command prints when its surroundings are awkward."""

import io
import os
import signal
import subprocess
import sys
import time

import psutil
import pytest
from conftest import dome, dome_table
from faults import write_inputs

import icecal_dist as ic
from icecal_dist.cli import main


def test_a_name_that_the_output_cannot_encode_is_escaped(store, monkeypatch):
    table = dome_table(12)
    ic.ingest(dome(table), table.rename(columns={"radius": "τ_c"}), store, outputs=["volume"])
    monkeypatch.setattr(sys, "stdout", output := io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    assert main(["summary", str(store)]) == 0
    assert rb"\u03c4_c" in output.buffer.getvalue()


@pytest.mark.slow
@pytest.mark.parametrize("moment", ["the imports", "a worker starts", "a fit"])
def test_ctrl_c_ends_every_process_without_a_traceback(moment, tmp_path):
    def has_come():
        if moment == "a fit":
            return (tmp_path / "study.zarr" / "catalogue").exists()
        family = psutil.Process(command.pid).children(recursive=True)
        helpers = 2  # multiprocessing's tracker, and the process that workers are forked from
        return len(family) >= helpers + (moment == "a worker starts")

    # A shell makes its background jobs ignore the signal.
    code = "import signal, sys, icecal_dist.cli as c; signal.signal(2, signal.default_int_handler); sys.exit(c.main())"
    arguments = [sys.executable, "-c", code, "run", write_inputs(tmp_path), "--workers", "1"]
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True, start_new_session=True) as command:
        while command.poll() is None and not has_come():
            time.sleep(0.05)
        time.sleep(0.3)
        os.killpg(command.pid, signal.SIGINT)  # as a terminal does
        said = command.communicate(timeout=120)[1]  # the pipe closes when the workers have ended too
    assert command.returncode == 130
    assert "Traceback" not in said
    assert said.splitlines()[-1].startswith("Interrupted.")
