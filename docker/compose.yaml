# A team's stack on one machine. docs/install.md says how to start it.
name: chanlab

# The service `mlflow` builds the image, and the others use it. It is never pulled.
x-image: &image
  image: chanlab
  pull_policy: never
  init: true
  restart: unless-stopped

x-quiet: &quiet
  DO_NOT_TRACK: "true"
  DVC_NO_ANALYTICS: "1"
  MLFLOW_DISABLE_TELEMETRY: "true"
  MLFLOW_MODEL_CATALOG_URI: ""
  RAY_USAGE_STATS_ENABLED: "0"
  RAY_USAGE_STATS_REPORT_URL: disabled

x-stores: &stores
  CHANLAB_HOME: /srv/workspace
  CHANLAB_CATALOG_URL: postgresql://chanlab@postgres/catalog
  CHANLAB_OPTUNA_URL: postgresql://chanlab@postgres/optuna
  CHANLAB_MLFLOW_URL: http://mlflow:5000
  CHANLAB_MLFLOW_LINK_URL: ${CHANLAB_MLFLOW_LINK_URL:-http://127.0.0.1:5000}
  CHANLAB_DVC_REMOTE: /srv/datasets
  PGPASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}

x-checks: &checks
  interval: 10s
  timeout: 5s
  retries: 3
  start_period: 120s

services:
  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: chanlab
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
    volumes:
      - postgres:/var/lib/postgresql/data
      - ./databases.sql:/docker-entrypoint-initdb.d/databases.sql:ro
    healthcheck:
      <<: *checks
      test: pg_isready --host=127.0.0.1 --username=chanlab

  mlflow:
    <<: *image
    pull_policy: build
    build:
      context: ..
      dockerfile: docker/Dockerfile
      args:
        CHANLAB_COMMIT: ${CHANLAB_COMMIT:-}
        TORCH_INDEX: ${TORCH_INDEX:-}
    command:
      - mlflow
      - server
      - --host=0.0.0.0
      - --port=5000
      - --workers=1
      - --backend-store-uri=postgresql+psycopg://chanlab@postgres/mlflow
      - --artifacts-destination=/srv/artifacts
      # A browser names the port at its own end of an SSH tunnel, which may be any.
      - --allowed-hosts=mlflow:5000,localhost:*,127.0.0.1:*
    environment:
      <<: *quiet
      MLFLOW_SERVER_ENABLE_JOB_EXECUTION: "false"
      PGPASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
    volumes:
      - artifacts:/srv/artifacts
    ports:
      - 127.0.0.1:5000:5000
    depends_on:
      postgres: {condition: service_healthy}
    healthcheck:
      <<: *checks
      test: curl -fsS http://127.0.0.1:5000/health

  ray-head:
    <<: *image
    command:
      - sh
      - -c
      - >-
        exec ray start --head --block --node-ip-address=$$(hostname -i) --port=6379
        --dashboard-host=0.0.0.0 --num-cpus=${HEAD_CPUS:-1} --object-store-memory=536870912
    environment:
      <<: [*quiet, *stores]
      RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?set RAY_AUTH_TOKEN}
    shm_size: 1gb
    volumes:
      - head:/srv/workspace
      - datasets:/srv/datasets
    ports:
      - 127.0.0.1:8265:8265
    depends_on:
      mlflow: {condition: service_healthy}
    healthcheck:
      <<: *checks
      test: curl -fsS http://127.0.0.1:8265/api/gcs_healthz

  # Workers need the dataset remote, and none of the other stores.
  ray-worker:
    <<: *image
    command:
      - sh
      - -c
      - >-
        exec ray start --address=ray-head:6379 --block --node-ip-address=$$(hostname -i)
        --num-cpus=${WORKER_CPUS:-1} --object-store-memory=536870912
    environment:
      <<: *quiet
      CHANLAB_HOME: /srv/workspace
      RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?set RAY_AUTH_TOKEN}
    shm_size: 1gb
    volumes:
      - datasets:/srv/datasets
    deploy:
      replicas: ${WORKERS:-2}
    depends_on:
      ray-head: {condition: service_healthy}
    healthcheck:
      <<: *checks
      test: curl -fsS http://$$(hostname -i):52365/api/local_raylet_healthz

  api:
    <<: *image
    command: [chanlab, serve, --host=0.0.0.0, --port=8000, --workers=2]
    environment:
      <<: [*quiet, *stores]
      CHANLAB_API_TOKEN: ${CHANLAB_API_TOKEN:?set CHANLAB_API_TOKEN}
    ports:
      - 127.0.0.1:8000:8000
    depends_on:
      mlflow: {condition: service_healthy}
    healthcheck:
      <<: *checks
      test: curl -fsS http://127.0.0.1:8000/ready

volumes:
  postgres:
  artifacts:
  datasets:
  head:
