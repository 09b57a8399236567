# Alert rules for pbgpd. Name this file under `rule_files` in prometheus.yml, and scrape pbgpd as
# the job `pbgpd`.
groups:
  - name: pbgpd
    rules:
      - alert: PbgpdDown
        expr: up{job="pbgpd"} == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "pbgpd does not answer" }

      - alert: PbgpNeighborDown
        expr: pbgp_neighbor_up == 0 unless pbgp_neighbor_disabled == 1
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.neighbor }} has no session" }

      - alert: PbgpBfdDown
        expr: pbgp_bfd_up == 0 unless pbgp_neighbor_up == 0
        for: 2m
        labels: { severity: warning }
        annotations: { summary: "BFD with {{ $labels.neighbor }} is down" }

      - alert: PbgpNeighborFlapping
        expr: increase(pbgp_neighbor_established_total[15m]) > 3
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.neighbor }} keeps coming and going" }

      - alert: PbgpNeighborOverLimit
        expr: pbgp_neighbor_over_limit == 1 or pbgp_neighbor_limit_warning == 1
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.neighbor }} has passed a limit" }

      - alert: PbgpNeighborLeftDrained
        expr: pbgp_neighbor_drained == 1
        for: 12h
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.neighbor }} is still drained" }

      - alert: PbgpTrafficWithoutBackup
        expr: pbgp_neighbor_unprotected_traffic_ratio > 0.1
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "Over a tenth of the traffic depends on {{ $labels.neighbor }} alone" }

      - alert: PbgpSlowFailover
        expr: >
          pbgp_last_failure_outage_seconds > 1
          and time() - pbgp_last_failure_timestamp_seconds < 900
        labels: { severity: warning }
        annotations: { summary: "A failure cost its traffic over a second; see pbgpctl show events" }

      - alert: PbgpKernelRefusesRoutes
        expr: increase(pbgp_kernel_failures_total[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "The kernel keeps refusing routes" }

      - alert: PbgpRankOutdated
        expr: pbgp_rank_error == 1 or pbgp_rank_expiry_timestamp_seconds < time()
        for: 30m
        labels: { severity: warning }
        annotations: { summary: "The rank is unreadable or has expired" }

      - alert: PbgpRpkiDown
        expr: max without (source) (pbgp_rpki_source_up) == 0
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "No RPKI source works" }
