# The host with Prometheus and Grafana, all published on loopback only. In this folder:
#   openssl rand -hex 24 > token && docker compose up --build
name: dnp3-host
services:
  dnp3-host:
    build: { context: ../.., dockerfile: deploy/Dockerfile }
    read_only: true
    cap_drop: [ALL]
    restart: unless-stopped
    ports: ["127.0.0.1:20000:20000", "127.0.0.1:9620:9620"]
    volumes:
      - ../kubernetes/base/host.yaml:/etc/dnp3-host/host.yaml:ro
      - state:/var/lib/dnp3-host
    secrets:
      - { source: token, target: /etc/dnp3-host/token }

  prometheus:
    image: prom/prometheus:v2.53.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ../prometheus:/etc/prometheus:ro

  grafana:
    image: grafana/grafana:11.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /dashboards/fleet.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./datasource.yaml:/etc/grafana/provisioning/datasources/prometheus.yaml:ro
      - ./dashboards.yaml:/etc/grafana/provisioning/dashboards/dnp3-host.yaml:ro
      - ../../grafana:/dashboards:ro

secrets:
  token: { file: ./token }

volumes:
  state:
