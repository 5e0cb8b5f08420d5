"""Run a study on SLURM, with workers that come and go as the work needs.

    pip install dask-jobqueue cryptography
    python deploy/slurm.py study.toml STORE --queue compute --jobs 20

Start it in a job, or on a login node if that is allowed. Compute nodes must reach the scheduler,
so it listens on this node's address, under TLS with certificates made for this run alone.
"""

import argparse

from dask_jobqueue import SLURMCluster
from distributed import Client


def job_options(queue: str | None, cores: int) -> dict[str, object]:
    """Describe one job: a worker for each core, which retires before SLURM would kill it."""
    return {
        "queue": queue,
        "cores": cores,
        "processes": cores,
        "memory": f"{2 * cores}GiB",
        "walltime": "04:00:00",
        "job_script_prologue": ["export MALLOC_TRIM_THRESHOLD_=268435456"],
        "worker_extra_args": [
            "--preload=ccda_dask.compute.preload",
            "--dashboard-address=127.0.0.1:0",
            "--lifetime=225m",
            "--lifetime-stagger=5m",
        ],
    }


def cluster_options() -> dict[str, object]:
    """Admit only holders of this run's certificate, and keep the dashboard on this node."""
    return {"security": True, "scheduler_options": {"dashboard_address": "127.0.0.1:0"}}


def main() -> None:
    """Run the study, and say how to analyse it."""
    import ccda_dask as ccda

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study")
    parser.add_argument("store")
    parser.add_argument("--queue")
    parser.add_argument("--cores", type=int, default=8, help="cores in each job")
    parser.add_argument("--jobs", type=int, default=10, help="the most jobs at once")
    arguments = parser.parse_args()

    study = ccda.load_study(arguments.study)
    options = job_options(arguments.queue, arguments.cores) | cluster_options()
    with SLURMCluster(**options) as cluster, Client(cluster) as client:
        cluster.adapt(minimum_jobs=0, maximum_jobs=arguments.jobs)
        # A job can wait long in the queue.
        ccda.run(study.models, study.data, arguments.store, client=client, wait=86_400, **study.run)
    print(f"Done. For the advice: ccda analyze {arguments.store}")


if __name__ == "__main__":
    main()
