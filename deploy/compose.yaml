# A bridge with Prometheus and Grafana, for a Linux host. See docs/guides/deploying.md.

x-service: &service
  # Docker would publish each of the 10,000 RTP ports by a proxy of its own. The host's network also
  # lets the admin port, Prometheus and Grafana stay on loopback.
  network_mode: host
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local

services:
  trestle:
    <<: *service
    image: trestle:0.1.0
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    read_only: true
    environment:
      TRESTLE_CONFIG: /etc/trestle/trestle.toml
    volumes:
      # The folder and not its files, so that a renewed certificate is seen.
      - ${CONFIG_DIR:-./config}:/etc/trestle:ro
      - state:/var/lib/trestle
    ulimits:
      nofile: 524288
      core: 0
    # Longer than drain_timeout.
    stop_grace_period: 60s

  prometheus:
    <<: *service
    image: prom/prometheus:v3.5.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --web.listen-address=127.0.0.1:9090
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  grafana:
    <<: *service
    image: grafana/grafana:12.1.0
    environment:
      GF_SERVER_HTTP_ADDR: 127.0.0.1
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?choose a password for the Grafana user admin}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/trestle.json
    volumes:
      - ./grafana/datasource.yml:/etc/grafana/provisioning/datasources/trestle.yml:ro
      - ./grafana/provider.yml:/etc/grafana/provisioning/dashboards/trestle.yml:ro
      - ./grafana/dashboard.json:/etc/grafana/dashboards/trestle.json:ro
      - grafana:/var/lib/grafana

volumes:
  state:
  prometheus:
  grafana:
