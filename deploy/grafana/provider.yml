apiVersion: 1
providers:
  - name: trestle
    type: file
    options:
      path: /etc/grafana/dashboards
