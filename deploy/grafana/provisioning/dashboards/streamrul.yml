apiVersion: 1
providers:
  - name: streamrul
    type: file
    options:
      path: /etc/grafana/dashboards
