"""An S3 server: SeaweedFS, with one bucket and credentials made for the occasion."""

import json
import secrets
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from .service import HOST, Processes, Service, Unavailable, free_ports, program

BUCKET = "studies"
_REGION = {"region_name": "us-east-1"}


@contextmanager
def serve(folder: Path, host: str = HOST, launcher: Sequence[str] = ()) -> Iterator[Service]:
    """`launcher` is a command that runs the server where `host` is, as in a network namespace."""
    weed = program("weed", "conda install -c conda-forge seaweedfs")
    try:
        import s3fs
    except ImportError:
        raise Unavailable('`s3fs` is not installed. Get it with: pip install ".[s3]"') from None
    key, secret = f"demo{secrets.token_hex(8)}", secrets.token_hex(20)
    identity = {"name": "demo", "credentials": [{"accessKey": key, "secretKey": secret}], "actions": ["Admin"]}
    (folder / "s3.json").write_text(json.dumps({"identities": [identity]}))
    names = [f"{part}.port{kind}" for part in ("master", "volume", "filer", "s3") for kind in ("", ".grpc")]
    ports = dict(zip(names, free_ports(len(names)), strict=True))
    endpoint = f"http://{host}:{ports['s3.port']}"
    options = ports | {
        "dir": folder,
        "ip": host,
        "ip.bind": host,
        "master.telemetry": "false",
        "master.volumeSizeLimitMB": 256,
        "volume.max": 64,
        "volume.minFreeSpace": "100MiB",
        "volume.preStopSeconds": 0,
        "filer.localSocket": "filer.socket",
        "s3.localSocket": "s3.socket",
        "s3.config": "s3.json",
        "s3.port.iceberg": 0,
    }

    def writable() -> bool:
        files = s3fs.S3FileSystem(key=key, secret=secret, endpoint_url=endpoint, client_kwargs=_REGION)
        try:
            if not files.exists(BUCKET):
                files.mkdir(BUCKET)
            files.pipe_file(f"{BUCKET}/ready", b"ready" * 1000)
        except Exception:  # it fails in many ways while its parts start
            return False
        return True

    with ExitStack() as stack:
        for part in ("master", "volume", "filer", "s3"):  # SeaweedFS has no option to put these elsewhere
            stack.callback(Path(f"/tmp/seaweedfs-{part}-grpc-{ports[f'{part}.port.grpc']}.sock").unlink, True)
        processes = stack.enter_context(Processes(folder))
        flags = [f"-{name}={value}" for name, value in options.items()]
        processes.start("weed", *launcher, weed, "server", "-s3", *flags)
        processes.wait_until(lambda: "S3 API Server" in processes.log("weed") and writable())
        environment = {
            "AWS_ENDPOINT_URL": endpoint,
            "AWS_ACCESS_KEY_ID": key,
            "AWS_SECRET_ACCESS_KEY": secret,
            "AWS_DEFAULT_REGION": _REGION["region_name"],
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        yield Service(store=f"s3://{BUCKET}/study.zarr", environment=environment, pids=processes.pids)
