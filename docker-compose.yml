# docs/deployment.md has the three commands that start this.
name: essop

x-essop: &essop
  build: .
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  env_file:
    - path: essop.env
      required: false
  environment:
    ESSOP_DATABASE_URL: postgresql://essop:${POSTGRES_PASSWORD:?set it in .env}@postgres/essop
    ESSOP_BROKER_URL: redis://:${REDIS_PASSWORD:?set it in .env}@redis
    # A proxy on the host, or in another container, reaches the API from one of Docker's networks.
    # This is Uvicorn's own variable, so that ESSOP_TRUSTED_PROXIES in essop.env can replace it.
    FORWARDED_ALLOW_IPS: 127.0.0.1,10.0.0.0/8,172.16.0.0/12,192.168.0.0/16

x-long-running: &long-running
  restart: unless-stopped
  stop_grace_period: 20s
  depends_on:
    migrate: {condition: service_completed_successfully}
    redis: {condition: service_healthy}

services:
  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: essop
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      # Over TCP, since the server that sets up a new database listens only on its socket.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, essop]
      interval: 5s
      retries: 12

  redis:
    image: redis:7
    restart: unless-stopped
    # It holds only hints, so it keeps nothing on disk.
    command: [redis-server, --save, "", --requirepass, "${REDIS_PASSWORD:?set it in .env}"]
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?set it in .env}
    healthcheck:
      test: [CMD-SHELL, redis-cli ping | grep -q PONG]
      interval: 5s

  migrate:
    <<: *essop
    command: [essop, migrate]
    depends_on:
      postgres: {condition: service_healthy}

  api:
    <<: [*essop, *long-running]
    command: [essop, serve, --host, 0.0.0.0]
    ports:
      - ${API_ADDRESS:-127.0.0.1:8000}:8000
    healthcheck:
      test: [CMD, python, -c, "import httpx; httpx.get('http://127.0.0.1:8000/healthz', trust_env=False).raise_for_status()"]
      interval: 10s
      start_period: 30s

  worker:
    <<: [*essop, *long-running]
    command: [essop, worker]
    healthcheck:
      test: [CMD, python, -P, -m, worker.health]
      interval: 30s
      start_period: 30s

volumes:
  database:
