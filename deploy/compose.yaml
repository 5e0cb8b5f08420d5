# A cluster on one machine. No port is published, and its network has no route out.
#
#   export STUDY=/path/to/folder CCDA_USER="$(id -u):$(id -g)"
#   docker compose -f deploy/compose.yaml up --build --detach --scale worker=4
#   docker compose -f deploy/compose.yaml run --rm client run study.toml --scheduler scheduler:8786
name: ccda

x-common: &common
  image: ccda-dask:0.2.0
  user: ${CCDA_USER:-1000}
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  networks: [cluster]

x-study: &study
  # The same path on the client and the workers lets the workers write the store themselves.
  volumes: ["${STUDY:?Set STUDY to the folder of the study}:/study"]
  working_dir: /study

services:
  scheduler:
    <<: *common
    build: { context: .., dockerfile: deploy/Dockerfile }
    command: [dask, scheduler, --port, "8786", --dashboard-address, "127.0.0.1:8787"]
  worker:
    <<: [*common, *study]
    pull_policy: never
    depends_on: [scheduler]
    restart: on-failure
    command:
      - dask
      - worker
      - tcp://scheduler:8786
      - --nthreads=1
      - --preload=ccda_dask.compute.preload
      - --dashboard-address=127.0.0.1:0
  client:
    <<: [*common, *study]
    pull_policy: never
    profiles: [client]
    entrypoint: [ccda]

networks:
  cluster:
    internal: true
