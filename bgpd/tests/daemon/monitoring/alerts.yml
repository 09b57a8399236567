# For `promtool test rules`: all is well at first, and wrong from the first minute on.
rule_files: [../../../../packaging/examples/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="pbgpd"}', values: 1 0x60 }
      - { series: 'pbgp_neighbor_up{neighbor="a"}', values: 1 0x60 }
      - { series: 'pbgp_neighbor_established_total{neighbor="a"}', values: 1+1x60 }
      - { series: 'pbgp_neighbor_limit_warning{neighbor="a"}', values: 0 1x60 }
      - { series: 'pbgp_neighbor_unprotected_traffic_ratio{neighbor="a"}', values: 0 0.5x60 }
      - { series: 'pbgp_kernel_failures_total', values: 0+1x60 }
      - { series: 'pbgp_rank_error', values: 0 1x60 }
      - { series: 'pbgp_rpki_source_up{source="a"}', values: 1 0x60 }
      - { series: 'pbgp_last_failure_outage_seconds', values: 0 2x60 }
      - { series: pbgp_last_failure_timestamp_seconds, values: 0+60x60 }
      - { series: 'pbgp_neighbor_drained{neighbor="a"}', values: 0 1x800 }
      # A disabled neighbor is meant to be down.
      - { series: 'pbgp_neighbor_up{neighbor="b"}', values: 0x60 }
      - { series: 'pbgp_neighbor_disabled{neighbor="b"}', values: 1x60 }
      # BFD alerts for a peer without BGP, and not again for a neighbor that is down.
      - { series: 'pbgp_bfd_up{neighbor="b"}', values: 0x60 }
      - { series: 'pbgp_bfd_up{neighbor="c"}', values: 1 0x60 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 0m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 45m
        exp_samples:
          - { labels: '{alertname="PbgpdDown"}', value: 1 }
          - { labels: '{alertname="PbgpNeighborDown"}', value: 1 }
          - { labels: '{alertname="PbgpBfdDown"}', value: 1 }
          - { labels: '{alertname="PbgpNeighborFlapping"}', value: 1 }
          - { labels: '{alertname="PbgpNeighborOverLimit"}', value: 1 }
          - { labels: '{alertname="PbgpTrafficWithoutBackup"}', value: 1 }
          - { labels: '{alertname="PbgpKernelRefusesRoutes"}', value: 1 }
          - { labels: '{alertname="PbgpRankOutdated"}', value: 1 }
          - { labels: '{alertname="PbgpRpkiDown"}', value: 1 }
          - { labels: '{alertname="PbgpSlowFailover"}', value: 1 }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 13h
        exp_samples:
          - { labels: '{alertname="PbgpNeighborLeftDrained"}', value: 1 }
