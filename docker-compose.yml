# docs/docker.md explains each of these. Ports are published to this machine alone.
#
#   docker compose up                       one hub, on port 8080
#   docker compose --profile cluster up     also three hubs on three NATS servers, behind nginx on 8081
#   docker compose --profile rabbitmq up    also RabbitMQ, and a hub with a bridge to it on 8082
#   OTEL_EXPORTER_OTLP_ENDPOINT=http://collector:4318 docker compose --profile otel up

x-hub: &hub
  build: .
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 30s
  ulimits:
    nofile: { soft: 524288, hard: 524288 }
  # Those with no value are taken from the shell or from .env, if they are set there.
  environment: &hub-environment
    WIREHUB_AUTH__JWT_SECRET:
    OTEL_EXPORTER_OTLP_ENDPOINT:

x-node: &node
  <<: *hub
  profiles: [cluster]
  depends_on:
    nats-1: &healthy { condition: service_healthy }
    nats-2: *healthy
    nats-3: *healthy
  environment:
    <<: *hub-environment
    WIREHUB_CLUSTER__NATS_URL: nats://nats-1:4222,nats://nats-2:4222,nats://nats-3:4222
    # The networks that Docker hands out. From outside, only the balancer reaches these hubs.
    WIREHUB_PROXIES__TRUSTED: '["10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16"]'
  volumes:
    - ./deploy/wirehub.toml:/etc/wirehub/wirehub.toml:ro

x-nats: &nats
  image: nats:2.12-alpine
  profiles: [cluster]
  restart: unless-stopped
  command: [--config, /etc/nats/nats.conf]
  healthcheck:
    test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8222/healthz"]
    interval: 5s
    start_period: 30s

services:
  hub:
    <<: *hub
    ports: ["127.0.0.1:8080:8080"]
    volumes:
      - ./deploy/wirehub.toml:/etc/wirehub/wirehub.toml:ro
      - hub:/var/lib/wirehub

  hub-1: *node
  hub-2: *node
  hub-3: *node

  nats-1:
    <<: *nats
    environment: { SERVER_NAME: nats-1 }
    volumes: ["./deploy/compose/nats.conf:/etc/nats/nats.conf:ro", "nats-1:/data"]
  nats-2:
    <<: *nats
    environment: { SERVER_NAME: nats-2 }
    volumes: ["./deploy/compose/nats.conf:/etc/nats/nats.conf:ro", "nats-2:/data"]
  nats-3:
    <<: *nats
    environment: { SERVER_NAME: nats-3 }
    volumes: ["./deploy/compose/nats.conf:/etc/nats/nats.conf:ro", "nats-3:/data"]

  balancer:
    image: nginx:1.28-alpine
    profiles: [cluster]
    restart: unless-stopped
    depends_on: { hub-1: *healthy, hub-2: *healthy, hub-3: *healthy }
    ports: ["127.0.0.1:8081:8080"]
    volumes:
      - ./deploy/compose/nginx.conf:/etc/nginx/nginx.conf:ro
      - ./config/nginx/wirehub-proxy.conf:/etc/nginx/snippets/wirehub-proxy.conf:ro

  rabbitmq:
    image: rabbitmq:4-alpine
    profiles: [rabbitmq]
    restart: unless-stopped
    # Its data is kept under this name.
    hostname: rabbitmq
    ports: ["127.0.0.1:5672:5672"]
    environment:
      RABBITMQ_DEFAULT_PASS: ${BROKER_PASSWORD:-for-trying-only}
    volumes:
      - ./deploy/compose/rabbitmq.conf:/etc/rabbitmq/conf.d/20-wirehub.conf:ro
      - rabbitmq:/var/lib/rabbitmq

  hub-rabbitmq:
    <<: *hub
    profiles: [rabbitmq]
    depends_on: [rabbitmq]
    ports: ["127.0.0.1:8082:8080"]
    environment:
      <<: *hub-environment
      BROKER_PASSWORD: ${BROKER_PASSWORD:-for-trying-only}
    volumes:
      - ./deploy/compose/hub-rabbitmq.toml:/etc/wirehub/wirehub.toml:ro
      - hub-rabbitmq:/var/lib/wirehub

  collector:
    image: otel/opentelemetry-collector:0.140.0
    profiles: [otel]
    restart: unless-stopped
    ports: ["127.0.0.1:8889:8889"]
    volumes:
      - ./deploy/compose/collector.yml:/etc/otelcol/config.yaml:ro

volumes:
  hub:
  hub-rabbitmq:
  nats-1:
  nats-2:
  nats-3:
  rabbitmq:
