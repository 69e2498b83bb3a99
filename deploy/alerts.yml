# Prometheus alert rules for nodes that are scraped as the job `couchring`. See docs/operations.md.

groups:
  - name: couchring
    rules:
      - alert: CouchringNodeDown
        expr: up{job="couchring"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      - alert: CouchringPeerUnreachable
        expr: couchring_peer_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot reach {{ $labels.peer }}."

      - alert: CouchringWorkerDown
        expr: couchring_workers{state="down"} > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "A worker of {{ $labels.instance }} does not stay up. The node's log says why."

      - alert: CouchringNodeNotServing
        expr: couchring_node_state{state="serving"} == 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is still catching up or refilling."

      - alert: CouchringEtcdUnavailable
        expr: couchring_catalog_healthy == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot change the catalog, so no database can be made."

      - alert: CouchringProblem
        expr: couchring_problems > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} reports {{ $labels.kind }}. Run 'couchring status'."

      - alert: CouchringDiskFailed
        expr: couchring_disk_failed == 1
        labels: { severity: critical }
        annotations:
          summary: "The disk of {{ $labels.instance }} is full, failing or damaged."

      - alert: CouchringDiskFilling
        expr: couchring_disk_free_bytes / couchring_disk_capacity_bytes < 0.15
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The disk of {{ $labels.instance }} is nearly full. Run 'couchring disk'."

      - alert: CouchringQuorumsMissed
        expr: rate(couchring_missed_quorums_total{kind="write"}[5m]) > 0
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "Writes on {{ $labels.instance }} reach fewer copies than they ask for."

      - alert: CouchringCopiesBehind
        expr: couchring_copies_behind > 0 and on (instance, peer) couchring_peer_up == 1
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.peer }} lacks writes that {{ $labels.instance }} has."

      - alert: CouchringServerErrors
        expr: >
          sum by (instance) (rate(couchring_responses_total{status=~"5.."}[5m]))
          / sum by (instance) (rate(couchring_responses_total[5m])) > 0.05
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} fails more than one request in twenty."

      - alert: CouchringSlowDocuments
        expr: >
          histogram_quantile(0.99, sum by (instance, kind, le)
          (rate(couchring_route_duration_seconds_bucket{kind=~"document_.*"}[5m]))) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "On {{ $labels.instance }}, one {{ $labels.kind }} in a hundred takes over a second."

      - alert: CouchringReplicationFailing
        expr: couchring_replication_jobs{state=~"crashing|error"} > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Replications on {{ $labels.instance }} keep failing. See /_scheduler/docs."
