# Has Grafana load the dashboard in deploy/grafana.
apiVersion: 1
providers:
  - {name: tagward, type: file, options: {path: /etc/grafana/dashboards}}
