# A trial on one machine. Nothing here is secured, so every port is published on loopback only.
name: streamrul

x-streamrul: &streamrul
  build: {context: .., dockerfile: deploy/Dockerfile}
  volumes:
    - ./streamrul.toml:/etc/streamrul/streamrul.toml:ro
    - models:/models

services:
  kafka:
    image: apache/kafka:4.1.0
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: INSIDE://:19092,OUTSIDE://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,OUTSIDE://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,OUTSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      # Groups and transactions wait for three brokers unless told that there is one.
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "kafka:19092"]
      interval: 15s
      timeout: 15s
      retries: 12

  history:
    <<: *streamrul
    command: simulate fuel-cell --assets 50 --seed 1 --out /models/history.csv

  fit:
    <<: *streamrul
    command: fit /etc/streamrul/streamrul.toml /models/history.csv --out /models/current
    depends_on:
      history: {condition: service_completed_successfully}

  streamrul:
    <<: *streamrul
    command: run /etc/streamrul/streamrul.toml --models /models/current
    ports: ["127.0.0.1:9464:9464"]
    restart: unless-stopped
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9464/readyz')"]
      interval: 10s
      start_period: 5m
    depends_on:
      fit: {condition: service_completed_successfully}
      kafka: {condition: service_healthy}

  # A life of about 1,000 hours passes in eight minutes.
  simulator:
    <<: *streamrul
    command: simulate fuel-cell --assets 40 --seed 2 --set lives=20 --kafka kafka:19092 --topic stacks --speed 2
    depends_on:
      streamrul: {condition: service_healthy}

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus:/etc/prometheus:ro

  grafana:
    image: grafana/grafana:12.3.0
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/fleet.json
    volumes:
      - ./grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro

volumes:
  models:
