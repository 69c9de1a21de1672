# For `promtool test rules`. Instance "good" must never fire.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'xdpntp_healthy{instance="good"}', values: "1x4 0 1x30"}
      - {series: 'xdpntp_healthy{instance="bad"}', values: "1x4 0x30"}
      - {series: 'xdpntp_clock_state_age_seconds{instance="good"}', values: "0.2x35"}
      - {series: 'xdpntp_clock_state_age_seconds{instance="bad"}', values: "0+60x35"}
      - {series: 'xdpntp_socket_open{instance="good"}', values: "1x35"}
      - {series: 'xdpntp_socket_open{instance="bare"}', values: "1x35"}
      - {series: 'xdpntp_interface_info{instance="good",interface="a",xdp_mode="native",tx_timestamps="software"}', values: "1x35"}
      - {series: 'xdpntp_interface_info{instance="bad",interface="a",xdp_mode="native",tx_timestamps="hardware"}', values: "1x4 stale"}
      - {series: 'xdpntp_interface_info{instance="bad",interface="a",xdp_mode="generic",tx_timestamps="software"}', values: "_x5 1x30"}
      - {series: 'xdpntp_events_total{instance="good",interface="a",event="redirected"}', values: "0+10000x35"}
      - {series: 'xdpntp_events_total{instance="good",interface="a",event="worker_behind"}', values: "0+10x35"}
      - {series: 'xdpntp_events_total{instance="bad",interface="a",event="redirected"}', values: "0+10000x35"}
      - {series: 'xdpntp_events_total{instance="bad",interface="a",event="worker_behind"}', values: "0+500x35"}
      - {series: 'xdpntp_nts_certificate_expiry_timestamp_seconds{instance="good"}', values: "9000000x35"}
      - {series: 'xdpntp_nts_certificate_expiry_timestamp_seconds{instance="bad"}', values: "90000x35"}
    promql_expr_test:
      - expr: count by (alertname, instance) (max_over_time(ALERTS{alertstate="firing"}[30m]))
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="XdpntpUnsynchronised",instance="bad"}', value: 1}
          - {labels: '{alertname="XdpntpClockStateStale",instance="bad"}', value: 1}
          - {labels: '{alertname="XdpntpGenericXDP",instance="bad"}', value: 1}
          - {labels: '{alertname="XdpntpNoXDP",instance="bare"}', value: 1}
          - {labels: '{alertname="XdpntpSoftwareTimestamps",instance="bad"}', value: 1}
          - {labels: '{alertname="XdpntpWorkersOverrun",instance="bad"}', value: 1}
          - {labels: '{alertname="XdpntpCertificateExpiring",instance="bad"}', value: 1}
