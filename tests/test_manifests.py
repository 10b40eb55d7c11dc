"""Kubernetes and Docker are not run. Their files are checked against schemas, and against this package."""

import shlex
from importlib.metadata import PackageNotFoundError, distribution, metadata

import jsonschema
import pytest
import yaml
from conftest import ROOT

from icecal_dist.cli.arguments import _parser

JOB = yaml.safe_load((ROOT / "deploy/kubernetes/job.yaml").read_text())
PODS = {"job": JOB["spec"]["job"]["spec"]} | {
    role: part["spec"] for role, part in JOB["spec"]["cluster"]["spec"].items()
}


def closed(schema):
    """Kubernetes drops the keys that a schema does not name, so a misspelt one must fail here."""
    if "properties" in schema:
        schema["additionalProperties"] = False
    for child in (*schema.get("properties", {}).values(), schema.get("items")):
        if child:
            closed(child)
    return schema


def test_the_job_fits_the_operators_schema():
    try:
        (path,) = (file for file in distribution("dask-kubernetes").files if file.match("crds/daskjob.yaml"))
    except PackageNotFoundError:
        pytest.skip("dask-kubernetes is absent: install the `schemas` extra")
    definition = yaml.load(path.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))["spec"]
    (version,) = definition["versions"]
    assert (JOB["apiVersion"], JOB["kind"]) == (f"{definition['group']}/{version['name']}", definition["names"]["kind"])
    validator = jsonschema.Draft4Validator(closed(version["schema"]["openAPIV3Schema"]["properties"]["spec"]))
    validator.validate(JOB["spec"])
    assert not validator.is_valid(yaml.safe_load(yaml.dump(JOB["spec"]).replace("claimName", "claim")))


def test_the_network_policy_fits_its_schema_and_covers_the_job():
    validation = pytest.importorskip("kubernetes_validate", reason="install the `schemas` extra")
    policy = yaml.safe_load((ROOT / "deploy/kubernetes/network-policy.yaml").read_text())
    validation.validate(policy, validation.latest_version(), strict=True)
    assert policy["spec"]["podSelector"]["matchLabels"] == {"dask.org/cluster-name": JOB["metadata"]["name"]}


def test_the_pods_commands_parse():
    from distributed.cli import dask_scheduler, dask_worker

    arguments = {role: pod["containers"][0]["args"] for role, pod in PODS.items()}
    assert _parser().parse_args(arguments["job"][1:]).config == "/data/study.toml"
    assert dask_worker.main.make_context("worker", arguments["worker"][2:]).params["nthreads"] == 1
    assert dask_scheduler.main.make_context("scheduler", arguments["scheduler"][2:]).params["dashboard"] is False


def test_the_image_copies_what_the_build_needs():
    lines = (ROOT / "deploy/Dockerfile").read_text().splitlines()
    copied = {name for line in lines if line.startswith("COPY") for name in shlex.split(line)[1:-1]}
    let_in = {line[1:] for line in (ROOT / "deploy/Dockerfile.dockerignore").read_text().split() if line[0] == "!"}
    assert copied == let_in >= {"pyproject.toml", "README.md", "icecal_dist"}
    assert all((ROOT / name).exists() for name in copied)
    (install,) = (line for line in lines if "pip install" in line)
    assert set(install.split("[")[1].split("]")[0].split(",")) <= set(metadata("icecal-dist").get_all("Provides-Extra"))


def test_a_job_that_fails_ends():
    """The operator removes the cluster once the job's pod has failed, which one that restarts never has."""
    assert PODS["job"]["restartPolicy"] == "Never"
