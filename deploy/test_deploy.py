"""Checks each file against its real schema. It needs requirements-checks.txt, and no daemon."""

import copy
import os
import re
import runpy
import subprocess
import sys
from importlib import metadata
from pathlib import Path
from typing import Any

import jsonschema
import kubernetes_validate
import pytest
import yaml
from dask_jobqueue.slurm import SLURMJob

from deploy import slurm

HERE = Path(__file__).parent
TOOLS = Path(sys.executable).parent
RESOURCES = {
    each["kind"]: each for each in yaml.safe_load_all((HERE / "kubernetes.yaml").read_text())
}


def test_the_dockerfile_is_sound_and_not_root():
    subprocess.run([TOOLS / "hadolint", HERE / "Dockerfile"], check=True)
    users = [
        line for line in (HERE / "Dockerfile").read_text().splitlines() if line.startswith("USER")
    ]
    assert users[-1] == "USER 1000"


def test_the_compose_file_is_valid_and_publishes_nothing():
    command = [TOOLS / "check-jsonschema", "--builtin-schema", "vendor.compose-spec"]
    subprocess.run([*command, HERE / "compose.yaml"], check=True)
    compose = yaml.safe_load((HERE / "compose.yaml").read_text())
    assert compose["networks"]["cluster"]["internal"]
    for service in compose["services"].values():
        assert service["networks"] == ["cluster"]
        assert not {"ports", "network_mode"} & service.keys()


def strict(schema: Any) -> Any:
    """The operator's schemas let a misspelt field through unless they are closed like this."""
    if not isinstance(schema, dict):
        return schema
    closed = {key: strict(value) for key, value in schema.items()}
    if schema.get("type") == "object" and "properties" in schema:
        closed.setdefault("additionalProperties", False)
    if schema.get("format") == "int-or-string":
        closed["type"] = ["integer", "string"]
    return closed


@pytest.mark.parametrize("kind", ["DaskCluster", "DaskAutoscaler"])
def test_the_operators_resources_are_valid(kind):
    (path,) = (
        each
        for each in metadata.files("dask-kubernetes")
        if each.match(f"crds/{kind.lower()}.yaml")
    )
    definition = yaml.safe_load(path.read_text())["spec"]
    (version,) = definition["versions"]
    assert RESOURCES[kind]["apiVersion"] == f"{definition['group']}/{version['name']}"
    schema, spec = (
        strict(version["schema"]["openAPIV3Schema"]["properties"]["spec"]),
        RESOURCES[kind]["spec"],
    )
    jsonschema.validate(spec, schema)
    misspelt = copy.deepcopy(spec)
    (misspelt["worker"]["spec"]["containers"][0] if kind == "DaskCluster" else misspelt)[
        "imagee"
    ] = 1
    with pytest.raises(jsonschema.ValidationError, match="imagee"):
        jsonschema.validate(misspelt, schema)


def test_the_network_policy_is_valid_and_covers_the_cluster():
    policy, cluster = RESOURCES["NetworkPolicy"], RESOURCES["DaskCluster"]
    kubernetes_validate.validate(policy, "1.33", strict=True)
    assert policy["spec"]["podSelector"] == {
        "matchLabels": {"dask.org/cluster-name": cluster["metadata"]["name"]}
    }
    assert all(rule["from"] for rule in policy["spec"]["ingress"])
    service = cluster["spec"]["scheduler"]["service"]
    assert service["type"] == "ClusterIP"
    assert [port["name"] for port in service["ports"]] == ["tcp-comm", "http-dashboard"]


def test_the_slurm_job_is_a_script_whose_worker_options_dask_accepts():
    from distributed.cli.dask_worker import main as worker

    options = slurm.job_options("compute", 4)
    script = SLURMJob("tls://127.0.0.1:8786", name="ccda", **options).job_script()
    subprocess.run(["bash", "-n"], input=script.encode(), check=True)
    for words in (
        "#SBATCH -p compute",
        "#SBATCH --cpus-per-task=4",
        "--nthreads 1",
        "--nworkers 4",
    ):
        assert words in script
    flags = {flag for parameter in worker.params for flag in parameter.opts}
    assert {each.partition("=")[0] for each in options["worker_extra_args"]} <= flags
    assert slurm.cluster_options()["security"]


@pytest.mark.parametrize("name", ["Dockerfile", "compose.yaml", "kubernetes.yaml"])
def test_the_images_tag_is_the_packages_version(name):
    version = runpy.run_path(HERE.parent / "ccda_dask/core/version.py")["__version__"]
    assert set(re.findall(r"ccda-dask:(\S+)", (HERE / name).read_text())) == {version}


WORKERS_THRESHOLD = """
import os
from distributed import Client

with Client(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as client:
    print(client.submit(os.getenv, "MALLOC_TRIM_THRESHOLD_").result())
"""


@pytest.mark.parametrize("name", ["Dockerfile", "slurm.py"])
def test_the_trim_threshold_reaches_a_worker_under_a_nanny(name):
    """Compose and Kubernetes take it from the image."""
    settings = dict(re.findall(r"(?:ENV|export) (\w+)=(\w+)", (HERE / name).read_text()))
    inherited = {key: value for key, value in os.environ.items() if "MALLOC" not in key}
    printed = subprocess.check_output(
        [sys.executable, "-c", WORKERS_THRESHOLD], env=inherited | settings, text=True, timeout=120
    )
    assert int(printed) == 256 * 2**20
