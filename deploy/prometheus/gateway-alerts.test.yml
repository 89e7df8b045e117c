# When each of the gateway's alerts fires, and when it does not: promtool test rules gateway-alerts.test.yml
# A series has one value a minute. Instance a has the fault; instance b does not, or only for a moment.
rule_files: [gateway-alerts.yml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="tagward-gateway", instance="a"}', values: 1 0x9}
      - {series: 'up{job="tagward-gateway", instance="b"}', values: 1 0 1x8}
    alert_rule_test:
      - {alertname: TagwardGatewayDown, eval_time: 2m, exp_alerts: []}
      - alertname: TagwardGatewayDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: tagward-gateway, instance: a, severity: critical}
            exp_annotations:
              summary: A gateway does not answer, so its clients cannot reach the plant
              runbook: docs/gateway.md#alerts

  - interval: 1m
    input_series:
      - {series: 'tagward_gateway_upstream_up{job="tagward-gateway", instance="a"}', values: 1 0x9}
      - {series: 'tagward_gateway_upstream_up{job="tagward-gateway", instance="b"}', values: 1 0 1x8}
    alert_rule_test:
      - {alertname: TagwardGatewayUpstreamAway, eval_time: 1m, exp_alerts: []}
      - alertname: TagwardGatewayUpstreamAway
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: tagward-gateway, instance: a, severity: critical}
            exp_annotations:
              summary: a has lost its upstream
              runbook: docs/gateway.md#alerts

  - interval: 1m
    input_series:
      - {series: 'tagward_gateway_service_connected{job="tagward-gateway", instance="a"}', values: 1 0x9}
      - {series: 'tagward_gateway_service_connected{job="tagward-gateway", instance="b"}', values: 1 0 1x8}
    alert_rule_test:
      - {alertname: TagwardGatewayServiceAway, eval_time: 1m, exp_alerts: []}
      - alertname: TagwardGatewayServiceAway
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: tagward-gateway, instance: a, severity: critical}
            exp_annotations:
              summary: a cannot reach the service, and hears of no revocation
              runbook: docs/gateway.md#alerts

  - interval: 1m
    input_series:
      - {series: 'tagward_gateway_policy_valid_seconds{job="tagward-gateway", instance="a"}', values: 60 0x9}
      - {series: 'tagward_gateway_policy_valid_seconds{job="tagward-gateway", instance="b"}', values: 86400x10}
    alert_rule_test:
      - {alertname: TagwardGatewayPolicyStale, eval_time: 1m, exp_alerts: []}
      - alertname: TagwardGatewayPolicyStale
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: tagward-gateway, instance: a, severity: critical}
            exp_annotations:
              summary: a has no fresh policy, and refuses everything
              runbook: docs/gateway.md#alerts

  - interval: 1m
    input_series:
      - {series: 'tagward_gateway_unreported_records{job="tagward-gateway", instance="a"}', values: 0 2000x9}
      - {series: 'tagward_gateway_unreported_records{job="tagward-gateway", instance="b"}', values: 0 2000 3x8}
    alert_rule_test:
      - {alertname: TagwardGatewayRecordsWaiting, eval_time: 5m, exp_alerts: []}
      - alertname: TagwardGatewayRecordsWaiting
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: tagward-gateway, instance: a, severity: warning}
            exp_annotations:
              summary: a holds audit records that a crash would lose
              runbook: docs/gateway.md#alerts

  - interval: 1m
    input_series:
      - {series: 'tagward_gateway_missing_deny_paths{job="tagward-gateway", instance="a"}', values: 0 1x9}
      - {series: 'tagward_gateway_missing_deny_paths{job="tagward-gateway", instance="b"}', values: 0 1 0x8}
    alert_rule_test:
      - {alertname: TagwardGatewayDenyMatchesNothing, eval_time: 5m, exp_alerts: []}
      - alertname: TagwardGatewayDenyMatchesNothing
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: tagward-gateway, instance: a, severity: warning}
            exp_annotations:
              summary: The policy of a has a deny at a path that the upstream does not have
              runbook: docs/gateway.md#alerts

  - interval: 1m
    input_series:
      - {series: 'tagward_gateway_dropped_notifications_total{job="tagward-gateway", instance="a"}', values: 0+50x20}
      - {series: 'tagward_gateway_dropped_notifications_total{job="tagward-gateway", instance="b"}', values: 0 50x19}
    alert_rule_test:
      - {alertname: TagwardGatewayDropsNotifications, eval_time: 10m, exp_alerts: []}
      - alertname: TagwardGatewayDropsNotifications
        eval_time: 11m
        exp_alerts:
          - exp_labels: {job: tagward-gateway, instance: a, severity: warning}
            exp_annotations:
              summary: A client of a keeps losing notifications
              runbook: docs/gateway.md#alerts

  - interval: 1m
    input_series:
      - {series: 'tagward_gateway_certificate_expiry_timestamp_seconds{job="tagward-gateway", instance="a"}', values: 2592090x10}
      - {series: 'tagward_gateway_certificate_expiry_timestamp_seconds{job="tagward-gateway", instance="b"}', values: 9000000x10}
    alert_rule_test:
      - {alertname: TagwardGatewayCertificateExpires, eval_time: 1m, exp_alerts: []}
      - alertname: TagwardGatewayCertificateExpires
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: tagward-gateway, instance: a, severity: warning}
            exp_annotations:
              summary: The certificate of a expires within 30 days
              runbook: docs/gateway.md#alerts
