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
      - {series: 'xdpntp_nts_certificate_expiry_timestamp_seconds{instance="good"}', values: "400000x35"}
      - {series: 'xdpntp_nts_certificate_overdue_timestamp_seconds{instance="good"}', values: "270400x35"}
      - {series: 'xdpntp_nts_certificate_expiry_timestamp_seconds{instance="late"}', values: "605000x35"}
      - {series: 'xdpntp_nts_certificate_overdue_timestamp_seconds{instance="late"}', values: "200x35"}
      - {series: 'xdpntp_warnings{instance="good"}', values: "1x4 0x30"}
      - {series: 'xdpntp_warnings{instance="bad"}', values: "1x35"}
      - {series: 'xdpntp_clock_stratum{instance="good"}', values: "0x4 2x30"}
      - {series: 'xdpntp_clock_stratum{instance="bad"}', values: "1x4 8x30"}
      - {series: 'xdpntp_clock_stratum{instance="late"}', values: "2x35"}
      - {series: 'xdpntp_clock_root_delay_seconds{instance="good"}', values: "0.02x35"}
      - {series: 'xdpntp_clock_root_delay_seconds{instance="late"}', values: "0.4x35"}
      - {series: 'xdpntp_clock_root_dispersion_seconds{instance="good"}', values: "16x4 0.001x30"}
      - {series: 'xdpntp_clock_root_dispersion_seconds{instance="late"}', values: "0.9x35"}
      - {series: 'xdpntp_nts_certificate_expiry_timestamp_seconds{instance="bad"}', values: "90000x35"}
      - {series: 'up{instance="good"}', values: "1x4 0 1x30"}
      - {series: 'up{instance="dead"}', values: "1x4 0x30"}
      - {series: 'xdpntp_healthy{instance="dead"}', values: "1x4 stale"}
      - {series: 'up{instance="never",job="xdpntp"}', values: "0x35"}
      - {series: 'up{instance="stranger",job="node"}', values: "0x35"}
      - {series: 'xdpntp_responses_total{instance="good",path="afxdp"}', values: "0+600000x35"}
      - {series: 'xdpntp_responses_total{instance="bad",path="afxdp"}', values: "5x35"}
      - {series: 'xdpntp_reload_successful{instance="good"}', values: "1x35"}
      - {series: 'xdpntp_reload_successful{instance="bad"}', values: "1x4 0x30"}
      - {series: 'xdpntp_interface_served{instance="good",interface="b"}', values: "1x35"}
      - {series: 'xdpntp_interface_served{instance="bad",interface="b"}', values: "0x35"}
      - {series: 'xdpntp_interface_link_up{instance="good",interface="a"}', values: "1x4 0 1x30"}
      - {series: 'xdpntp_interface_link_up{instance="bare",interface="a"}', values: "0x35"}
      - {series: 'xdpntp_workers_missing{instance="good",interface="a"}', values: "1 0x35"}
      - {series: 'xdpntp_workers_missing{instance="bad",interface="a"}', values: "1x35"}
      - {series: 'xdpntp_dropped_total{instance="good",reason="over_cap"}', values: "0x4 9x30"}
      - {series: 'xdpntp_dropped_total{instance="bad",reason="over_cap"}', values: "0+9x35"}
      - {series: 'xdpntp_dropped_total{instance="good",reason="send_failed"}', values: "0+5x35"}
      - {series: 'xdpntp_dropped_total{instance="bad",reason="send_failed"}', values: "0+5x35"}
      - {series: 'xdpntp_events_total{instance="good",event="nak_sent"}', values: "0+60x35"}
      - {series: 'xdpntp_events_total{instance="bad",event="nak_sent"}', values: "0+600x35"}
      - {series: 'xdpntp_events_total{instance="good",event="nts_verified"}', values: "0+6000x35"}
      - {series: 'xdpntp_events_total{instance="bad",event="nts_verified"}', values: "0+600x35"}
      - {series: 'xdpntp_nts_connections_total{instance="good",result="tls_failed"}', values: "0+2x35"}
      - {series: 'xdpntp_nts_connections_total{instance="bad",result="tls_failed"}', values: "0+60x35"}
      - {series: 'xdpntp_nts_connections_total{instance="good",result="ok"}', values: "0x35"}
      - {series: 'xdpntp_nts_connections_total{instance="bad",result="ok"}', values: "0+6x35"}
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
          - {labels: '{alertname="XdpntpCertificateExpiring",instance="late"}', value: 1}
          - {labels: '{alertname="XdpntpWarnings",instance="bad"}', value: 1}
          - {labels: '{alertname="XdpntpUnfitForThePool",instance="bad"}', value: 1}
          - {labels: '{alertname="XdpntpUnfitForThePool",instance="late"}', value: 1}
          - {labels: '{alertname="XdpntpStratumRisen",instance="bad"}', value: 1}
          - {labels: '{alertname="XdpntpDown",instance="dead"}', value: 1}
          - {labels: '{alertname="XdpntpDown",instance="never"}', value: 1}
          - {labels: '{alertname="XdpntpNoTraffic",instance="bad"}', value: 1}
          - {labels: '{alertname="XdpntpReloadFailed",instance="bad"}', value: 1}
          - {labels: '{alertname="XdpntpInterfaceNotServed",instance="bad"}', value: 1}
          - {labels: '{alertname="XdpntpInterfaceNotServed",instance="bare"}', value: 1}
          - {labels: '{alertname="XdpntpWorkersMissing",instance="bad"}', value: 1}
          - {labels: '{alertname="XdpntpCapReached",instance="bad"}', value: 1}
          - {labels: '{alertname="XdpntpSendFailures",instance="bad"}', value: 1}
          - {labels: '{alertname="XdpntpNTSRequestsRefused",instance="bad"}', value: 1}
          - {labels: '{alertname="XdpntpNTSKeyEstablishmentFailing",instance="bad"}', value: 1}
  - interval: 1m
    input_series: []
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="XdpntpNotScraped"}', value: 1}
