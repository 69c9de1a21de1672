groups:
  - name: xdpntp
    rules:
      # A target counts as ours by its job's name, or by what it once exported.
      - alert: XdpntpDown
        expr: up == 0 and on (job, instance) (up{job="xdpntp"} or max_over_time(xdpntp_healthy[7d]))
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: xdpntp does not answer Prometheus. With persist, XDP serves only until the holdover ends.

      - alert: XdpntpNotScraped
        expr: absent(xdpntp_healthy)
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: Prometheus has no metrics from any xdpntp.

      - alert: XdpntpUnsynchronised
        expr: xdpntp_healthy == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: xdpntp is not serving synchronised time. xdpntp status says why.

      - alert: XdpntpNoTraffic
        expr: sum by (job, instance) (rate(xdpntp_responses_total[5m])) == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: xdpntp has answered nobody. Look at the routes, the access rules and the pool's score.

      - alert: XdpntpReloadFailed
        expr: xdpntp_reload_successful == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: A reload was refused, and the old settings are in force. xdpntp status says why.

      - alert: XdpntpInterfaceNotServed
        expr: xdpntp_interface_served == 0 or xdpntp_interface_link_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A configured interface is missing, is down, or has no XDP program.

      - alert: XdpntpWorkersMissing
        expr: xdpntp_workers_missing > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Some receive queues have no worker. The log says why.

      - alert: XdpntpCapReached
        expr: sum by (job, instance) (rate(xdpntp_dropped_total{reason="over_cap"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: max-replies is turning clients away.

      - alert: XdpntpSendFailures
        expr: |
          sum by (job, instance) (rate(xdpntp_dropped_total{reason="send_failed"}[5m]))
          > 0.001 * sum by (job, instance) (rate(xdpntp_responses_total{path!="xdp"}[5m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Replies cannot be sent. The transmit ring is full, or a route or the firewall refuses them.

      - alert: XdpntpNTSRequestsRefused
        expr: |
          sum by (job, instance) (rate(xdpntp_events_total{event="nak_sent"}[5m]))
          > 0.1 * sum by (job, instance) (rate(xdpntp_events_total{event="nts_verified"}[5m])) + 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Many NTS cookies do not open. The cookie keys may be lost, or differ between servers.

      # Scanners fail a handshake now and then.
      - alert: XdpntpNTSKeyEstablishmentFailing
        expr: |
          sum by (job, instance) (rate(xdpntp_nts_connections_total{result=~"tls_failed|busy|evicted|bad_token"}[5m]))
          > sum by (job, instance) (rate(xdpntp_nts_connections_total{result=~"ok|pool"}[5m])) + 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Most NTS key establishment fails. Look at the certificate, the limits and the pool's token.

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
          summary: Workers miss over 1% of their requests, so interleaved clients get XDP's timestamps and authenticated ones may get no reply.

      # A renewal is overdue with a quarter of the certificate's life left, or a week if that is less.
      # Older servers give only the expiry.
      - alert: XdpntpCertificateExpiring
        expr: |
          xdpntp_nts_certificate_overdue_timestamp_seconds < time()
          or xdpntp_nts_certificate_expiry_timestamp_seconds - time() < 36 * 3600 unless xdpntp_nts_certificate_overdue_timestamp_seconds
        labels: {severity: warning}
        annotations:
          summary: An NTS certificate expires soon, and has not been renewed.

      - alert: XdpntpWarnings
        expr: xdpntp_warnings > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Something needs seeing to. xdpntp status says what.

      - alert: XdpntpUnfitForThePool
        expr: |
          xdpntp_clock_stratum >= 8
          or xdpntp_clock_root_delay_seconds / 2 + xdpntp_clock_root_dispersion_seconds >= 1 and xdpntp_clock_stratum > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The pool would mark this server down, for its stratum or its root distance.

      # The stratum is 0 while the server is unsynchronised.
      - alert: XdpntpStratumRisen
        expr: xdpntp_clock_stratum > min_over_time((xdpntp_clock_stratum > 0)[1d:1m])
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The stratum is higher than it was. The time daemon may have lost a reference clock, such as GPS.
