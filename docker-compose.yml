# Set POSTGRES_PASSWORD and MIXWELL_ADMIN_KEY, then: docker compose up --build --scale worker=4
name: mixwell

x-environment: &environment
  MIXWELL_DATABASE_URL: postgresql://mixwell@postgres:5432/mixwell
  MIXWELL_SCHEDULER: tls://scheduler:8786
  PGPASSWORD: ${POSTGRES_PASSWORD:?set it to a long random string}
  # A name with no value is passed on from the shell or .env, if it is set there.
  FORWARDED_ALLOW_IPS:
  MIXWELL_CLUSTER_TERM:
  MIXWELL_EXPORT_IDLE_SECONDS:
  MIXWELL_LEASE_SECONDS:
  MIXWELL_LOG_LEVEL:
  MIXWELL_LOG_TIMEOUT_SECONDS:
  MIXWELL_MAX_ASSIGN_UNITS:
  MIXWELL_MAX_BATCH_EVENTS:
  MIXWELL_MAX_JOB_SECONDS:
  MIXWELL_MAX_JSON_BYTES:
  MIXWELL_MAX_REQUESTS:
  MIXWELL_MAX_RUNNING_JOBS:
  MIXWELL_MAX_UPLOAD_BYTES:
  MIXWELL_MAX_WAITING_EXPOSURES:
  MIXWELL_MAX_WAITING_JOBS:
  MIXWELL_MAX_WAREHOUSE_ROWS:
  MIXWELL_MAX_WORKBOOK_BYTES:
  MIXWELL_REDUCE_MEMORY_BYTES:
  MIXWELL_REFRESH_SECONDS:
  MIXWELL_RESULTS_REFRESH_SECONDS:
  MIXWELL_RETENTION_DAYS:
  MIXWELL_ROOT_PATH:
  MIXWELL_ROUND_NOTICE_SECONDS:
  MIXWELL_STUDY_STEP_SECONDS:
  MIXWELL_UNIT_TERM:
  MIXWELL_WAREHOUSE_SECONDS:
  MIXWELL_WAREHOUSES:
  MIXWELL_WEBHOOK_NETWORKS:

x-mixwell: &mixwell
  build:
    context: .
    args: [WAREHOUSE_DRIVERS]
  init: true
  restart: unless-stopped
  environment: *environment
  volumes: [data:/data]  # uploads and the pool's certificate; every service must see the same folder
  healthcheck: {disable: true}
  depends_on:
    certs: {condition: service_completed_successfully}

services:
  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: mixwell
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it to a long random string}
    volumes: [database:/var/lib/postgresql/data]
    shm_size: 1g
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=mixwell]
      interval: 2s
      retries: 30

  certs:
    <<: *mixwell
    command: [certs]
    restart: "no"
    depends_on: {}

  scheduler:
    <<: *mixwell
    command: [scheduler, --host, scheduler, --port, "8786"]

  worker:
    <<: *mixwell
    command: [worker, --workers, "1"]

  api:
    <<: *mixwell
    command: [serve, --host, 0.0.0.0, --port, "8000"]
    environment:
      <<: *environment
      MIXWELL_ADMIN_KEY: ${MIXWELL_ADMIN_KEY:?set it to a long random string}
    ports: ["${MIXWELL_PUBLISH:-127.0.0.1:8000}:8000"]
    healthcheck: {}  # the image's own
    stop_grace_period: 30s
    depends_on:
      certs: {condition: service_completed_successfully}
      postgres: {condition: service_healthy}

volumes:
  data:
  database:
