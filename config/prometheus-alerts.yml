# Alert rules for Prometheus, to be named in its `rule_files`. They take the job to be "wirehub".

groups:
  - name: wirehub
    rules:
      - alert: WirehubDown
        expr: up{job="wirehub"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      - alert: WirehubStoreFailed
        expr: wirehub_store_failed == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot write to its disk, and stores nothing until it is restarted."

      - alert: WirehubSlowDisk
        expr: histogram_quantile(0.99, rate(wirehub_store_sync_seconds_bucket[5m])) > 0.25
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Acknowledgements on {{ $labels.instance }} wait {{ $value | humanizeDuration }} for the disk."

      - alert: WirehubFewDescriptorsLeft
        expr: wirehub_process_open_fds / wirehub_process_max_fds > 0.9
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} will soon be unable to accept connections."

      - alert: WirehubFull
        expr: increase(wirehub_connections_refused_total{limit="total"}[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is at limits.connections, and turns clients away."

      - alert: WirehubSlowConsumers
        expr: increase(wirehub_slow_consumers_total[10m]) > 10
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is closing subscribers that cannot keep up."

      - alert: WirehubRefusingPublications
        expr: rate(wirehub_refusals_total{cause=~"over_limit|unavailable"}[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps refusing publications: {{ $labels.cause }}."

      - alert: WirehubUpstreamNotLive
        expr: wirehub_upstream_state > 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.name }} is wanted and not live. The channel {{ $labels.name }}.status says why."

      - alert: WirehubCircuitOpen
        expr: wirehub_breaker_state == 1 or wirehub_breaker_state == 2
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Calls behind the breaker {{ $labels.key }} keep failing."

      - alert: WirehubBridgeLosingMessages
        expr: increase(wirehub_bridge_lost_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "The bridge {{ $labels.bridge }} could not carry some messages."

      - alert: WirehubWebhooksLost
        expr: increase(wirehub_webhook_events_total{outcome="lost"}[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Webhooks of the Pusher app {{ $labels.app }} were given up."

      - alert: WirehubClusterUnavailable
        expr: wirehub_cluster_connected == 0 or wirehub_cluster_ready == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} refuses what needs shared state. Its /readyz says why."
