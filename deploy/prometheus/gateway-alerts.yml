# Alerts for the gateways in the job `tagward-gateway`. docs/gateway.md says what to do about each.
groups:
  - name: tagward-gateway
    rules:
      - alert: TagwardGatewayDown
        expr: up{job="tagward-gateway"} == 0 or absent(up{job="tagward-gateway"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "A gateway does not answer, so its clients cannot reach the plant"
          runbook: docs/gateway.md#alerts

      - alert: TagwardGatewayUpstreamAway
        expr: tagward_gateway_upstream_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has lost its upstream"
          runbook: docs/gateway.md#alerts

      - alert: TagwardGatewayServiceAway
        expr: tagward_gateway_service_connected == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach the service, and hears of no revocation"
          runbook: docs/gateway.md#alerts

      - alert: TagwardGatewayPolicyStale
        expr: tagward_gateway_policy_valid_seconds == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no fresh policy, and refuses everything"
          runbook: docs/gateway.md#alerts

      - alert: TagwardGatewayRecordsWaiting
        expr: tagward_gateway_unreported_records > 1000
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} holds audit records that a crash would lose"
          runbook: docs/gateway.md#alerts

      - alert: TagwardGatewayDenyMatchesNothing
        expr: tagward_gateway_missing_deny_paths > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The policy of {{ $labels.instance }} has a deny at a path that the upstream does not have"
          runbook: docs/gateway.md#alerts

      - alert: TagwardGatewayDropsNotifications
        expr: rate(tagward_gateway_dropped_notifications_total[2m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A client of {{ $labels.instance }} keeps losing notifications"
          runbook: docs/gateway.md#alerts

      - alert: TagwardGatewayCertificateExpires
        expr: tagward_gateway_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.instance }} expires within 30 days"
          runbook: docs/gateway.md#alerts
