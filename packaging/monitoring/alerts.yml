# Prometheus alert rules for Hopvine. Add this file to `rule_files`, and name the scrape job `hopvine`.
groups:
  - name: hopvine
    rules:
      - alert: HopvineNodeDown
        expr: up{job="hopvine"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "Hopvine on {{ $labels.instance }} cannot be scraped"
          description: "Run `hopvine status` on that machine."
      - alert: HopvineNodeIsolated
        expr: hopvine_neighbours == 0 and hopvine_members > 1
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} has no link to any member"
          description: "Run `hopvine doctor` on that machine."
      - alert: HopvinePeerDown
        expr: hopvine_peer_up == 0 unless on (job, instance) hopvine_neighbours == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.peer }} does not answer {{ $labels.instance }}"
          description: "Run `hopvine doctor {{ $labels.peer }}` on {{ $labels.instance }}."
      - alert: HopvineLinkLossy
        expr: hopvine_peer_link_loss_ratio > 0.1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The link from {{ $labels.instance }} to {{ $labels.peer }} loses {{ $value | humanizePercentage }}"
          description: "Run `hopvine doctor {{ $labels.peer }}` on {{ $labels.instance }}."
      - alert: HopvineLinkSlow
        expr: hopvine_peer_link_rtt_seconds > 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The link from {{ $labels.instance }} to {{ $labels.peer }} has a round trip of {{ $value | humanizeDuration }}"
          description: "Run `hopvine doctor {{ $labels.peer }}` on {{ $labels.instance }}."
      - alert: HopvineRoutesFlapping
        expr: sum without (kind) (increase(hopvine_repairs_total[10m])) > 60
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} repairs routes or trees more than six times a minute"
          description: "Run `hopvine watch` on that machine to see which links fail."
      - alert: HopvinePacketsDropped
        expr: rate(hopvine_drops_total{reason=~"no_route|queue_full|queue_timeout|send_failed|connection_limit"}[5m]) > 10
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} drops {{ $value | humanize }} packets a second, for the reason {{ $labels.reason }}"
          description: "Run `hopvine status` on that machine."
      - alert: HopvineWarningActive
        expr: hopvine_warnings > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has the warning {{ $labels.code }}"
          description: "Run `hopvine status` on that machine, which prints the remedy."
