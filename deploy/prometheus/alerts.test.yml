# When each alert fires, and when it does not: promtool test rules alerts.test.yml
# A series has one value a minute.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a replica that stays down, but not one that restarts
    interval: 1m
    input_series:
      - {series: 'up{job="tagward", instance="a"}', values: 1 0x5}
      - {series: 'up{job="tagward", instance="b"}', values: 1 0 1x4}
    alert_rule_test:
      - {alertname: TagwardReplicaDown, eval_time: 2m, exp_alerts: []}
      - alertname: TagwardReplicaDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: tagward, instance: a, severity: critical}
            exp_annotations:
              summary: A replica does not answer
              runbook: docs/operations.md#a-replica-is-killed

  - name: a job with no replica at all
    interval: 1m
    input_series: []
    alert_rule_test:
      - {alertname: TagwardReplicaDown, eval_time: 1m, exp_alerts: []}
      - alertname: TagwardReplicaDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: tagward, severity: critical}
            exp_annotations:
              summary: A replica does not answer
              runbook: docs/operations.md#a-replica-is-killed

  - name: a database that stays away
    interval: 1m
    input_series:
      - {series: 'tagward_database_up{job="tagward", instance="a"}', values: 1 0x5}
      - {series: 'tagward_database_up{job="tagward", instance="b"}', values: 1 0 1x4}
    alert_rule_test:
      - {alertname: TagwardDatabaseAway, eval_time: 2m, exp_alerts: []}
      - alertname: TagwardDatabaseAway
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: tagward, instance: a, severity: critical}
            exp_annotations:
              summary: a cannot reach the database, and hears of no revocation
              runbook: docs/operations.md#the-database-is-down-or-silent

  - name: a policy that ages, by each replica's own bound
    interval: 1m
    input_series:
      - {series: 'tagward_generation_age_seconds{job="tagward", instance="a", cluster="plant"}', values: 0+60x10}
      - {series: 'tagward_generation_age_seconds{job="tagward", instance="b", cluster="plant"}', values: 0+60x10}
      - {series: 'tagward_policy_max_staleness_seconds{job="tagward", instance="a"}', values: 600x10}
      - {series: 'tagward_policy_max_staleness_seconds{job="tagward", instance="b"}', values: 86400x10}
    alert_rule_test:
      - {alertname: TagwardPolicyStale, eval_time: 5m, exp_alerts: []}
      - alertname: TagwardPolicyStale
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: tagward, instance: a, cluster: plant, severity: critical}
            exp_annotations:
              summary: The policy of plant is past half of policy.max_staleness
              runbook: docs/operations.md#stale-policy

  - name: a replica that stays behind, but not one that is loading, nor another cluster
    interval: 1m
    input_series:
      - {series: 'tagward_generation{job="tagward", instance="a", cluster="plant"}', values: 7x10}
      - {series: 'tagward_generation{job="tagward", instance="b", cluster="plant"}', values: 7 8x9}
      - {series: 'tagward_generation{job="tagward", instance="c", cluster="plant"}', values: 7 7 7 8x7}
      - {series: 'tagward_generation{job="tagward", instance="a", cluster="depot"}', values: 2x10}
    alert_rule_test:
      - {alertname: TagwardGenerationsDiffer, eval_time: 5m, exp_alerts: []}
      - alertname: TagwardGenerationsDiffer
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: tagward, instance: a, cluster: plant, severity: warning}
            exp_annotations:
              summary: a still enforces generation 7 of plant
              runbook: docs/operations.md#replicas-on-different-generations

  - name: a rejected generation, until it is mended
    interval: 1m
    input_series:
      - {series: 'tagward_generation_behind{job="tagward", instance="a", cluster="plant"}', values: 0 1 1 0}
    alert_rule_test:
      - {alertname: TagwardGenerationRejected, eval_time: 1m, exp_alerts: []}
      - {alertname: TagwardGenerationRejected, eval_time: 3m, exp_alerts: []}
      - alertname: TagwardGenerationRejected
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: tagward, instance: a, cluster: plant, severity: critical}
            exp_annotations:
              summary: The latest generation of plant is not enforced
              runbook: docs/operations.md#a-rejected-generation

  - name: a deny whose group is gone, once for all replicas
    interval: 1m
    input_series:
      - {series: 'tagward_unmatched_deny_groups{job="tagward", instance="a", cluster="plant"}', values: 0 1}
      - {series: 'tagward_unmatched_deny_groups{job="tagward", instance="b", cluster="plant"}', values: 0 1}
    alert_rule_test:
      - {alertname: TagwardDenyMatchesNobody, eval_time: 0m, exp_alerts: []}
      - alertname: TagwardDenyMatchesNobody
        eval_time: 1m
        exp_alerts:
          - exp_labels: {job: tagward, cluster: plant, severity: critical}
            exp_annotations:
              summary: A deny in plant names a user or group that is gone
              runbook: docs/operations.md#a-deny-whose-user-or-group-is-gone

  - name: directory errors that go on, but not a single one
    interval: 1m
    input_series:
      - {series: 'tagward_directory_errors_total{job="tagward", instance="a"}', values: 0+3x10}
      - {series: 'tagward_directory_errors_total{job="tagward", instance="b"}', values: 0 1x9}
    alert_rule_test:
      - {alertname: TagwardDirectoryErrors, eval_time: 3m, exp_alerts: []}
      - alertname: TagwardDirectoryErrors
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: tagward, instance: a, severity: warning}
            exp_annotations:
              summary: Calls from a to the directory keep failing
              runbook: docs/operations.md#directory-errors

  - name: a refused service password, until a new one is accepted
    interval: 1m
    input_series:
      - {series: 'tagward_directory_password_refused{job="tagward", instance="a"}', values: 0 2 2 0}
    alert_rule_test:
      - {alertname: TagwardDirectoryPasswordRefused, eval_time: 1m, exp_alerts: []}
      - {alertname: TagwardDirectoryPasswordRefused, eval_time: 3m, exp_alerts: []}
      - alertname: TagwardDirectoryPasswordRefused
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: tagward, instance: a, severity: critical}
            exp_annotations:
              summary: The directory refuses the service account's password on a
              runbook: docs/operations.md#the-service-password-is-refused

  - name: stale sessions, until they are refreshed
    interval: 1m
    input_series:
      - {series: 'tagward_sessions_stale{job="tagward", instance="a"}', values: 0 12 12 0}
    alert_rule_test:
      - {alertname: TagwardSessionsStale, eval_time: 1m, exp_alerts: []}
      - {alertname: TagwardSessionsStale, eval_time: 3m, exp_alerts: []}
      - alertname: TagwardSessionsStale
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: tagward, instance: a, severity: critical}
            exp_annotations:
              summary: 12 sessions are refused because their groups are too old
              runbook: docs/operations.md#stale-sessions

  - name: a spool that does not empty, but not a busy queue
    interval: 1m
    input_series:
      - {series: 'tagward_audit_spool_bytes{job="tagward", instance="a"}', values: 0+900x15}
      - {series: 'tagward_audit_spool_bytes{job="tagward", instance="b"}', values: 0x15}
      - {series: 'tagward_audit_backlog{job="tagward", instance="b"}', values: 4000x15}
    alert_rule_test:
      - {alertname: TagwardAuditBacklog, eval_time: 10m, exp_alerts: []}
      - alertname: TagwardAuditBacklog
        eval_time: 11m
        exp_alerts:
          - exp_labels: {job: tagward, instance: a, severity: warning}
            exp_annotations:
              summary: Audit records are waiting on a
              runbook: docs/operations.md#audit-backlog

  - name: a queue that stays long
    interval: 1m
    input_series:
      - {series: 'tagward_audit_spool_bytes{job="tagward", instance="a"}', values: 0x15}
      - {series: 'tagward_audit_backlog{job="tagward", instance="a"}', values: 0 90000x14}
    alert_rule_test:
      - {alertname: TagwardAuditBacklog, eval_time: 10m, exp_alerts: []}
      - alertname: TagwardAuditBacklog
        eval_time: 11m
        exp_alerts:
          - exp_labels: {job: tagward, instance: a, severity: warning}
            exp_annotations:
              summary: Audit records are waiting on a
              runbook: docs/operations.md#audit-backlog

  - name: lost audit records
    interval: 1m
    input_series:
      - {series: 'tagward_audit_dropped_total{job="tagward", instance="a"}', values: 0 0 5x20}
    alert_rule_test:
      - {alertname: TagwardAuditRecordsLost, eval_time: 1m, exp_alerts: []}
      - {alertname: TagwardAuditRecordsLost, eval_time: 20m, exp_alerts: []}
      - alertname: TagwardAuditRecordsLost
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: tagward, instance: a, severity: critical}
            exp_annotations:
              summary: a has dropped audit records
              runbook: docs/operations.md#audit-backlog

  - name: audit records that a failover lost
    interval: 1m
    input_series:
      - {series: 'tagward_audit_lost_by_database_total{job="tagward", instance="a"}', values: 0 0 5x90}
      - {series: 'tagward_audit_lost_by_database_total{job="tagward", instance="b"}', values: 0x90}
    alert_rule_test:
      - {alertname: TagwardAuditRewound, eval_time: 1m, exp_alerts: []}
      - {alertname: TagwardAuditRewound, eval_time: 70m, exp_alerts: []}
      - alertname: TagwardAuditRewound
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: tagward, severity: critical}
            exp_annotations:
              summary: The database has lost audit records that it had confirmed
              runbook: docs/operations.md#audit-records-lost-by-the-database

  - name: the same, found by a replica as it starts
    interval: 1m
    input_series:
      - {series: 'tagward_audit_lost_by_database_total{job="tagward", instance="a"}', values: _ _ 5x90}
      - {series: 'tagward_audit_lost_by_database_total{job="tagward", instance="b"}', values: 0x90}
    alert_rule_test:
      - {alertname: TagwardAuditRewound, eval_time: 1m, exp_alerts: []}
      - {alertname: TagwardAuditRewound, eval_time: 70m, exp_alerts: []}
      - alertname: TagwardAuditRewound
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: tagward, severity: critical}
            exp_annotations:
              summary: The database has lost audit records that it had confirmed
              runbook: docs/operations.md#audit-records-lost-by-the-database

  - name: ten times the refusals, but not a steady many, a few more, or more allows
    interval: 1m
    input_series:
      - {series: 'tagward_decisions_total{job="tagward", instance="a", cluster="plant", verdict="Denied"}', values: 0+60x100 6600+600x20}
      - {series: 'tagward_decisions_total{job="tagward", instance="a", cluster="steady", verdict="NotGranted"}', values: 0+6000x121}
      - {series: 'tagward_decisions_total{job="tagward", instance="a", cluster="quiet", verdict="NotGranted"}', values: 0x100 30+30x20}
      - {series: 'tagward_decisions_total{job="tagward", instance="a", cluster="quiet", verdict="Allow"}', values: 0x100 9000+9000x20}
    alert_rule_test:
      - {alertname: TagwardRefusalSurge, eval_time: 100m, exp_alerts: []}
      - alertname: TagwardRefusalSurge
        eval_time: 112m
        exp_alerts:
          - exp_labels: {job: tagward, cluster: plant, severity: warning}
            exp_annotations:
              summary: Refusals are at five times their usual rate, or more
              runbook: docs/operations.md#a-surge-of-refusals

  - name: refusals where there had been none
    interval: 1m
    input_series:
      - {series: 'tagward_decisions_total{job="tagward", instance="a", cluster="plant", verdict="Denied"}', values: _x100 0+600x20}
    alert_rule_test:
      - {alertname: TagwardRefusalSurge, eval_time: 100m, exp_alerts: []}
      - alertname: TagwardRefusalSurge
        eval_time: 112m
        exp_alerts:
          - exp_labels: {job: tagward, cluster: plant, severity: warning}
            exp_annotations:
              summary: Refusals are at five times their usual rate, or more
              runbook: docs/operations.md#a-surge-of-refusals

  - name: a certificate with 14 days and two minutes left, until it is replaced
    interval: 1m
    input_series:
      - {series: 'tagward_tls_certificate_expiry_timestamp_seconds{job="tagward", instance="a"}', values: 1209720x3 9000000}
    alert_rule_test:
      - {alertname: TagwardCertificateExpiring, eval_time: 2m, exp_alerts: []}
      - {alertname: TagwardCertificateExpiring, eval_time: 4m, exp_alerts: []}
      - alertname: TagwardCertificateExpiring
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: tagward, instance: a, severity: warning}
            exp_annotations:
              summary: The certificate of a has less than 14 days left
              runbook: docs/operations.md#an-expiring-certificate

  - name: a restore, once for all replicas
    interval: 1m
    input_series:
      - {series: 'tagward_database_rewinds_total{job="tagward", instance="a"}', values: 0 0 1}
      - {series: 'tagward_database_rewinds_total{job="tagward", instance="b"}', values: 0 0 1}
    alert_rule_test:
      - {alertname: TagwardDatabaseRewound, eval_time: 1m, exp_alerts: []}
      - alertname: TagwardDatabaseRewound
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: tagward, severity: critical}
            exp_annotations:
              summary: The database has lost changes, so revoked keys may work again
              runbook: docs/operations.md#restore

  - name: a snapshot that cannot be written
    interval: 1m
    input_series:
      - {series: 'tagward_snapshot_errors_total{job="tagward", instance="a"}', values: 0 0 1}
    alert_rule_test:
      - {alertname: TagwardSnapshotErrors, eval_time: 1m, exp_alerts: []}
      - alertname: TagwardSnapshotErrors
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: tagward, instance: a, severity: warning}
            exp_annotations:
              summary: a may not be able to start without the database
              runbook: docs/operations.md#a-full-disk
