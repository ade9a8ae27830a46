# Input for `promtool test rules`. Each case lists every alert that fires in its 30 minutes.
rule_files:
  - ../../../packaging/monitoring/alerts.yml
tests:
  - name: healthy mesh with a short outage
    interval: 1m
    input_series:
      - {series: 'up{job="hopvine", instance="a"}', values: 1x30}
      - {series: 'hopvine_neighbours{job="hopvine", instance="a"}', values: 1x30}
      - {series: 'hopvine_members{job="hopvine", instance="a"}', values: 3x30}
      - {series: 'hopvine_peer_up{job="hopvine", instance="a", peer="b"}', values: 1x10 0 0 0 1x17}
      - {series: 'hopvine_peer_link_loss_ratio{job="hopvine", instance="a", peer="b"}', values: 0.02x30}
      - {series: 'hopvine_peer_link_rtt_seconds{job="hopvine", instance="a", peer="b"}', values: 0.6x30}
      - {series: 'hopvine_repairs_total{job="hopvine", instance="a", kind="route"}', values: 0+1x30}
      - {series: 'hopvine_drops_total{job="hopvine", instance="a", reason="policy"}', values: 0+6000x30}
      - {series: 'hopvine_neighbours{job="hopvine", instance="alone"}', values: 0x30}
      - {series: 'hopvine_members{job="hopvine", instance="alone"}', values: 1x30}
      - {series: 'up{job="other", instance="a"}', values: 0x30}
    promql_expr_test:
      - expr: group by (alertname) (count_over_time(ALERTS{alertstate="firing"}[30m]))
        eval_time: 30m
        exp_samples: []
  - name: HopvineNodeDown
    interval: 1m
    input_series:
      - {series: 'up{job="hopvine", instance="a"}', values: 0x30}
    promql_expr_test:
      - expr: group by (alertname) (count_over_time(ALERTS{alertstate="firing"}[30m]))
        eval_time: 30m
        exp_samples: [{labels: '{alertname="HopvineNodeDown"}', value: 1}]
  - name: HopvineNodeIsolated
    interval: 1m
    input_series:
      - {series: 'hopvine_neighbours{job="hopvine", instance="a"}', values: 0x30}
      - {series: 'hopvine_members{job="hopvine", instance="a"}', values: 2x30}
      - {series: 'hopvine_peer_up{job="hopvine", instance="a", peer="b"}', values: 0x30}
    promql_expr_test:
      - expr: group by (alertname) (count_over_time(ALERTS{alertstate="firing"}[30m]))
        eval_time: 30m
        exp_samples: [{labels: '{alertname="HopvineNodeIsolated"}', value: 1}]
  - name: HopvinePeerDown
    interval: 1m
    input_series:
      - {series: 'hopvine_neighbours{job="hopvine", instance="a"}', values: 1x30}
      - {series: 'hopvine_peer_up{job="hopvine", instance="a", peer="b"}', values: 0x30}
    promql_expr_test:
      - expr: group by (alertname) (count_over_time(ALERTS{alertstate="firing"}[30m]))
        eval_time: 30m
        exp_samples: [{labels: '{alertname="HopvinePeerDown"}', value: 1}]
  - name: HopvineLinkLossy
    interval: 1m
    input_series:
      - {series: 'hopvine_peer_link_loss_ratio{job="hopvine", instance="a", peer="b"}', values: 0.2x30}
    promql_expr_test:
      - expr: group by (alertname) (count_over_time(ALERTS{alertstate="firing"}[30m]))
        eval_time: 30m
        exp_samples: [{labels: '{alertname="HopvineLinkLossy"}', value: 1}]
  - name: HopvineLinkSlow
    interval: 1m
    input_series:
      - {series: 'hopvine_peer_link_rtt_seconds{job="hopvine", instance="a", peer="b"}', values: 1.5x30}
    promql_expr_test:
      - expr: group by (alertname) (count_over_time(ALERTS{alertstate="firing"}[30m]))
        eval_time: 30m
        exp_samples: [{labels: '{alertname="HopvineLinkSlow"}', value: 1}]
  - name: HopvineRoutesFlapping
    interval: 1m
    input_series:
      - {series: 'hopvine_repairs_total{job="hopvine", instance="a", kind="route"}', values: 0+5x30}
      - {series: 'hopvine_repairs_total{job="hopvine", instance="a", kind="tree"}', values: 0+5x30}
    promql_expr_test:
      - expr: group by (alertname) (count_over_time(ALERTS{alertstate="firing"}[30m]))
        eval_time: 30m
        exp_samples: [{labels: '{alertname="HopvineRoutesFlapping"}', value: 1}]
  - name: HopvinePacketsDropped
    interval: 1m
    input_series:
      - {series: 'hopvine_drops_total{job="hopvine", instance="a", reason="queue_full"}', values: 0+6000x30}
    promql_expr_test:
      - expr: group by (alertname) (count_over_time(ALERTS{alertstate="firing"}[30m]))
        eval_time: 30m
        exp_samples: [{labels: '{alertname="HopvinePacketsDropped"}', value: 1}]
  - name: HopvineWarningActive
    interval: 1m
    input_series:
      - {series: 'hopvine_warnings{job="hopvine", instance="a", code="subnet_unapproved"}', values: 1x30}
    promql_expr_test:
      - expr: group by (alertname) (count_over_time(ALERTS{alertstate="firing"}[30m]))
        eval_time: 30m
        exp_samples: [{labels: '{alertname="HopvineWarningActive"}', value: 1}]
