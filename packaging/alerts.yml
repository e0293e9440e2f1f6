# Example alert rules for Prometheus. They take the scrape job to be named ecfs.
groups:
  - name: ecfs
    rules:
      - alert: EcfsDamaged
        expr: ecfs_health{state="damaged"} == 1
        labels: {severity: critical}
        annotations:
          summary: Some data in pool {{ $labels.pool }} cannot be read.

      - alert: EcfsNoMargin
        expr: ecfs_margin <= 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Pool {{ $labels.pool }} loses data if another device fails.

      - alert: EcfsDegraded
        expr: ecfs_health{state="degraded"} == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Pool {{ $labels.pool }} is degraded.

      - alert: EcfsDeviceAway
        expr: >
          (ecfs_device_state{state=~"missing|failed|slow"} == 1)
          * ignoring (state, location, region, zone, host) group_left (location) ecfs_device_info
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Device {{ $labels.device }} of pool {{ $labels.pool }}, at {{ $labels.location }}, is {{ $labels.state }}.

      - alert: EcfsDeviceFailsAudits
        expr: ecfs_device_poor == 1 or increase(ecfs_device_failed_audits_total[1d]) > 0
        labels: {severity: warning}
        annotations:
          summary: Device {{ $labels.device }} of pool {{ $labels.pool }} has failed audits.

      - alert: EcfsNearlyFull
        expr: ecfs_usable_free_bytes / ecfs_usable_size_bytes < 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Pool {{ $labels.pool }} has under a tenth of its space free.

      - alert: EcfsScrubOverdue
        expr: time() - ecfs_next_scrub_timestamp_seconds > 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: The scrub of pool {{ $labels.pool }} was due two weeks ago, and has not ended.

      - alert: EcfsNotAnswering
        expr: up{job="ecfs"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The pool at {{ $labels.instance }} is not mounted, or cannot read its metadata.
