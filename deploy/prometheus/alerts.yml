# Alerts for the replicas in the job `tagward`. Each `runbook` is the section of the manual that says what to do.
groups:
  - name: tagward
    rules:
      - alert: TagwardReplicaDown
        expr: up{job="tagward"} == 0 or absent(up{job="tagward"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: A replica does not answer
          runbook: docs/operations.md#a-replica-is-killed

      - alert: TagwardDatabaseAway
        expr: tagward_database_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach the database, and hears of no revocation"
          runbook: docs/operations.md#the-database-is-down-or-silent

      # At half of the bound, while there is still time to act.
      - alert: TagwardPolicyStale
        expr: tagward_generation_age_seconds > on (job, instance) group_left tagward_policy_max_staleness_seconds / 2
        labels: {severity: critical}
        annotations:
          summary: "The policy of {{ $labels.cluster }} is past half of policy.max_staleness"
          runbook: docs/operations.md#stale-policy

      - alert: TagwardGenerationsDiffer
        expr: tagward_generation < on (job, cluster) group_left max by (job, cluster) (tagward_generation)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} still enforces generation {{ $value }} of {{ $labels.cluster }}"
          runbook: docs/operations.md#replicas-on-different-generations

      - alert: TagwardGenerationRejected
        expr: tagward_generation_behind == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The latest generation of {{ $labels.cluster }} is not enforced"
          runbook: docs/operations.md#a-rejected-generation

      - alert: TagwardDenyMatchesNobody
        expr: max by (job, cluster) (tagward_unmatched_deny_groups) > 0
        labels: {severity: critical}
        annotations:
          summary: "A deny in {{ $labels.cluster }} names a user or group that is gone"
          runbook: docs/operations.md#a-deny-whose-user-or-group-is-gone

      # `for` is longer than the range, so that one failed call alerts nobody.
      - alert: TagwardDirectoryErrors
        expr: rate(tagward_directory_errors_total[2m]) > 0
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: "Calls from {{ $labels.instance }} to the directory keep failing"
          runbook: docs/operations.md#directory-errors

      # Sessions may still be served on connections that were bound earlier, but those will not last.
      - alert: TagwardDirectoryPasswordRefused
        expr: tagward_directory_password_refused > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The directory refuses the service account's password on {{ $labels.instance }}"
          runbook: docs/operations.md#the-service-password-is-refused

      - alert: TagwardSessionsStale
        expr: tagward_sessions_stale > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} sessions are refused because their groups are too old"
          runbook: docs/operations.md#stale-sessions

      # A busy replica always has some records in its queue, but none in its spool.
      - alert: TagwardAuditBacklog
        expr: tagward_audit_spool_bytes > 0 or tagward_audit_backlog > 50000
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Audit records are waiting on {{ $labels.instance }}"
          runbook: docs/operations.md#audit-backlog

      - alert: TagwardAuditRecordsLost
        expr: increase(tagward_audit_dropped_total[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has dropped audit records"
          runbook: docs/operations.md#audit-backlog

      # A replica that starts after the failover has counted before its first scrape, which `increase` does not see.
      - alert: TagwardAuditRewound
        expr: |
          sum by (job) (
            increase(tagward_audit_lost_by_database_total[1h]) > 0
            or (tagward_audit_lost_by_database_total > 0 unless last_over_time(tagward_audit_lost_by_database_total[1h] offset 1h))
          )
        labels: {severity: critical}
        annotations:
          summary: The database has lost audit records that it had confirmed
          runbook: docs/operations.md#audit-records-lost-by-the-database

      # Browsing is refused all day, so this compares with the hour before. `unless` lets it fire where that had none.
      - alert: TagwardRefusalSurge
        expr: |
          sum by (job, cluster) (rate(tagward_decisions_total{verdict!="Allow"}[5m])) > 1
          unless
          sum by (job, cluster) (rate(tagward_decisions_total{verdict!="Allow"}[5m]))
            < 5 * sum by (job, cluster) (rate(tagward_decisions_total{verdict!="Allow"}[1h] offset 30m))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Refusals are at five times their usual rate, or more
          runbook: docs/operations.md#a-surge-of-refusals

      - alert: TagwardCertificateExpiring
        expr: tagward_tls_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.instance }} has less than 14 days left"
          runbook: docs/operations.md#an-expiring-certificate

      - alert: TagwardDatabaseRewound
        expr: sum by (job) (increase(tagward_database_rewinds_total[1h])) > 0
        labels: {severity: critical}
        annotations:
          summary: The database has lost changes, so revoked keys may work again
          runbook: docs/operations.md#restore

      - alert: TagwardSnapshotErrors
        expr: increase(tagward_snapshot_errors_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} may not be able to start without the database"
          runbook: docs/operations.md#a-full-disk
