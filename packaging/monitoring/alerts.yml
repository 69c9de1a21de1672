groups:
  - name: xdpntp
    rules:
      - alert: XdpntpUnsynchronised
        expr: xdpntp_healthy == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: xdpntp is not serving synchronised time. Its log says why.

      - alert: XdpntpClockStateStale
        expr: xdpntp_clock_state_age_seconds > 60
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: xdpntp has lost the time daemon, and is holding over.

      - alert: XdpntpGenericXDP
        expr: xdpntp_interface_info{xdp_mode="generic"} == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: An interface is in generic XDP mode, which is slower. Run xdpntp check.

      - alert: XdpntpNoXDP
        expr: xdpntp_socket_open == 1 unless on (job, instance) xdpntp_interface_info
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: No interface has the XDP program, and the UDP socket serves alone.

      # A NIC that never had hardware timestamps is no news.
      - alert: XdpntpSoftwareTimestamps
        expr: |
          xdpntp_interface_info{tx_timestamps="software"} == 1
          and on (job, instance, interface)
          max_over_time(xdpntp_interface_info{tx_timestamps="hardware"}[7d])
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: An interface has fallen back to software timestamps. Run xdpntp check.

      - alert: XdpntpWorkersOverrun
        expr: |
          sum by (job, instance, interface) (rate(xdpntp_events_total{event=~"worker_behind|worker_absent"}[5m]))
          > 0.01 * sum by (job, instance, interface) (rate(xdpntp_events_total{event="redirected"}[5m]))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Workers miss over 1% of their requests, so interleaved and authenticated clients suffer.

      - alert: XdpntpCertificateExpiring
        expr: xdpntp_nts_certificate_expiry_timestamp_seconds - time() < 7 * 86400
        labels: {severity: warning}
        annotations:
          summary: The NTS certificate expires within a week.
