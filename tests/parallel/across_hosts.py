"""The demo on hosts that share only a network, one of which is cut off. Run it through `PRIVATE`, with a folder.

This process's own network namespace holds the client and a bridge, and has no way out. The S3 server, the scheduler
and each worker have a namespace of their own on that bridge.
"""

import json
import os
import shutil
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import distributed
import fsspec

from deploy.loopback import s3
from deploy.loopback.service import Processes
from icecal_dist.demo import write_demo
from icecal_dist.storage.store import Store

# With a process namespace too, nothing can outlive the script.
PRIVATE = ["unshare", "--user", "--map-root-user", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]
ADDRESSES = {name: f"10.13.0.{last}" for last, name in enumerate(["client", "s3", "scheduler", "kept", "cut"], 1)}
SCHEDULER = f"tcp://{ADDRESSES['scheduler']}:8786"


def ip(command, host=()):
    subprocess.run([*host, "ip", *command.split()], check=True)


def add_bridge():
    ip("link set lo up")
    ip("link add name hub type bridge")
    ip(f"address add {ADDRESSES['client']}/24 dev hub")
    ip("link set hub up")


def add_host(name, processes):
    """Returns the words that run a command on the new host."""
    processes.start(f"host-{name}", "unshare", "--net", "sh", "-c", "echo made; exec sleep infinity")
    processes.wait_until(lambda: "made" in processes.log(f"host-{name}"))
    holder = processes.pids[-1]
    host = ["nsenter", f"--target={holder}", "--net"]
    ip(f"link add name to-{name} type veth peer name eth0 netns {holder}")
    ip(f"link set to-{name} master hub up")
    ip(f"address add {ADDRESSES[name]}/24 dev eth0", host)
    ip("link set eth0 up", host)
    ip("link set lo up", host)
    return host


def start_dask(hosts, processes):
    commands = {"scheduler": ["scheduler"]}
    commands |= {name: ["worker", SCHEDULER, "--nthreads", 1, "--name", name] for name in ("kept", "cut")}
    for name, command in commands.items():
        listening = ["--host", ADDRESSES[name], "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        processes.start(name, *hosts[name], sys.executable, "-m", "dask", *command, *listening)
    processes.wait_until(lambda: all("Registered to" in processes.log(name) for name in ("kept", "cut")))


def move_inputs_to_s3(folder):
    """Returns a study.toml, in a folder that holds nothing else."""
    config = write_demo(folder)[0]
    text = config.read_text()
    settings = tomllib.loads(text)
    for name in (settings["ensemble"]["runs"], settings["ensemble"]["table"], settings["observations"][0]["source"]):
        address = f"s3://{s3.BUCKET}/inputs/{name}"
        fsspec.filesystem("s3").put_file(folder / name, address)
        (folder / name).unlink()
        text = text.replace(f'"{name}"', f'"{address}"')
    config.write_text(text)
    return config


def cut_off_midway(client, store, command):
    """Take a worker's link down while it has a task, once there is an emulator. Returns the state at that moment."""

    def tasks():
        return [key for worker, keys in client.processing().items() if ADDRESSES["cut"] in worker for key in keys]

    while command.poll() is None:
        if store.get("zarr.json") and store.names("emulators") and tasks():
            ip("link set to-cut down")
            time.sleep(1)
            if held := tasks():
                return {"tasks": len(held), "kinds": list(store.catalogue())}
            ip("link set to-cut up")  # it had just finished
        time.sleep(0.3)
    return None


def main(folder):
    add_bridge()
    (services := folder / "services").mkdir()
    with Processes(services) as holders:
        hosts = {name: add_host(name, holders) for name in ADDRESSES if name != "client"}
        with s3.serve(services, ADDRESSES["s3"], hosts["s3"]) as server:
            os.environ.update(server.environment)
            config = move_inputs_to_s3(folder / "inputs")
            with Processes(services) as cluster:
                start_dask(hosts, cluster)
                pids = [os.getpid(), *server.pids, *cluster.pids]
                seen = {"namespaces": len({os.readlink(f"/proc/{pid}/ns/net") for pid in pids})}
                arguments = ["run", config, "--store", server.store, "--scheduler", SCHEDULER]
                with (
                    distributed.Client(SCHEDULER, set_as_default=False) as client,
                    subprocess.Popen([sys.executable, "-m", "icecal_dist", *arguments], cwd=config.parent) as command,
                ):
                    seen["cut"] = cut_off_midway(client, Store.at(server.store), command)
                    seen["status"] = command.wait()
                    seen["workers"] = [worker["name"] for worker in client.scheduler_info()["workers"].values()]
            fsspec.filesystem("s3").get(server.store, str(folder / "copy.zarr"), recursive=True)
    (folder / "seen.json").write_text(json.dumps(seen))


def why_not():
    """The reason that such hosts cannot be made here, if there is one."""
    if missing := [name for name in ("unshare", "nsenter", "ip") if not shutil.which(name)]:
        return f"{missing[0]} is not on the PATH"
    trial = "ip link add name hub type bridge && ip link add name one type veth peer name other && unshare --net true"
    done = subprocess.run([*PRIVATE, "sh", "-c", trial], capture_output=True, text=True)
    return (done.stderr.strip() or "refused") if done.returncode else None


if __name__ == "__main__":
    main(Path(sys.argv[1]))
