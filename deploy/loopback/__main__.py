"""Start a service on loopback: python -m deploy.loopback {tls,slurm,s3} [--demo DIR]"""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from icecal_dist import InputError
from icecal_dist.demo import write_demo

from . import s3, slurm, tls
from .service import Service, Unavailable

SERVICES = {"tls": tls.serve, "slurm": slurm.serve, "s3": s3.serve}


def run_demo(service: Service, folder: str) -> int:
    """`icecal run` on the demo's inputs. The service's settings go in a copy of its study.toml."""
    plain = write_demo(folder)[0]
    config = plain.with_name("study-on-service.toml")
    config.write_text(f"{plain.read_text()}\n{service.cluster}")
    store = ["--store", service.store] if service.store else []
    command = [sys.executable, "-m", "icecal_dist", "run", str(config), *store]
    return subprocess.run(command, env=os.environ | service.environment).returncode


def describe(service: Service) -> str:
    exports = "".join(f"export {name}={value}\n" for name, value in service.environment.items())
    toml = f'store = "{service.store}"\n' if service.store else service.cluster
    return f"In study.toml:\n\n{toml}\n" + (f"In the shell:\n\n{exports}\n" if exports else "") + "Ctrl-C stops it."


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m deploy.loopback", description="Start a service on loopback.")
    parser.add_argument("service", choices=SERVICES)
    parser.add_argument("--demo", metavar="DIR", help="run the demo on it, with its files in DIR, and then stop")
    arguments = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with tempfile.TemporaryDirectory(prefix="icecal-") as folder, SERVICES[arguments.service](Path(folder)) as up:
            if arguments.demo:
                return run_demo(up, arguments.demo)
            print(describe(up), flush=True)
            signal.pause()
    except (Unavailable, InputError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
