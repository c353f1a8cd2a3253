# Critical: calls suffer now. Warning: they will, or something beside them does.
groups:
  - name: trestle
    rules:
      - alert: TrestleDown
        expr: up{job="trestle"} == 0 or absent(up{job="trestle"})
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The bridge is not scraped. Read its log, and run trestle check.

      - alert: TrestleRestarting
        expr: changes(trestle_process_start_time_seconds[15m]) > 2
        labels: {severity: critical}
        annotations:
          summary: The bridge keeps restarting. Read its log, and look for OOM kills.

      - alert: TrestleShedding
        # Shedding comes and goes within seconds, so one clean scrape does not end it.
        expr: max without (worker) (max_over_time(trestle_worker_shedding[1m])) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: An overloaded worker cuts video down. Move conferences, or add cores.

      - alert: TrestleRefusingJoins
        expr: increase(trestle_joins_refused_total[2m]) > 0 unless max_over_time(trestle_draining[2m]) == 1
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: Joins are refused outside a drain. Look at max_legs, max_memory, ports and worker load.

      - alert: TrestleLegsCannotConnect
        # The floor keeps a few closed tabs on a quiet bridge from firing it.
        expr: >
          sum without (reason) (increase(trestle_legs_left_total{reason=~"failed|never_connected"}[10m]))
          > clamp_min(0.5 * increase(trestle_legs_joined_total[10m]), 5)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Most new legs never connect. Check public_ip and the firewall.

      - alert: TrestleDroppingPackets
        expr: >
          sum without (reason) (rate(trestle_packets_dropped_total{reason=~"send_failed|overload"}[2m]))
          > clamp_min(0.01 * sum without (type) (rate(trestle_packets_sent_total[2m])), 1)
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: The bridge drops over 1% of its output. Check net.core.wmem_max, the link and worker load.

      - alert: TrestleMixerBehind
        expr: rate(trestle_mixer_skipped_total[2m]) > 0.5
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: Mixed audio has gaps for lack of CPU. Move conferences, or add cores.

      - alert: TrestleWorkerBusy
        # Shedding begins at 0.9.
        expr: max without (worker) (rate(trestle_worker_busy_seconds_total[5m])) > 0.75
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A worker is near its capacity. Add cores, or lower spread_after.

      - alert: TrestleWidespreadLoss
        # A few bad links are the participants' own. A quarter of 20 or more points at this end.
        expr: >
          1 - rate(trestle_leg_loss_ratio_bucket{le="0.05"}[5m]) / ignoring (le) rate(trestle_leg_loss_ratio_count[5m])
          > 0.25 and trestle_legs >= 20
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A quarter of the legs lose over 5% of packets. Check the bridge's network.

      - alert: TrestlePortsLow
        expr: trestle_rtp_port_pairs_free <= 0.1 * max_over_time(trestle_rtp_port_pairs_free[1d])
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Ports for plain legs run out. Widen rtp_ports, or delete abandoned legs.

      - alert: TrestleDescriptorsLow
        expr: trestle_process_open_fds > 0.8 * trestle_process_max_fds
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: File descriptors run out. Raise the hard limit.

      - alert: TrestleStoreErrors
        expr: increase(trestle_store_errors_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: State was not saved, and a restart would lose it. Check the disk of state_dir.

      - alert: TrestleRecordingFailed
        expr: increase(trestle_recordings_stopped_total{reason=~"quota|disk_full|slow_disk|error"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A recording was cut short. Check the disk of recording_dir, and recording_quota.

      - alert: TrestleConferenceFailed
        expr: increase(trestle_conference_failures_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A conference failed on a bug. Keep the log, and report it.

      - alert: TrestleWebhooksLost
        expr: sum without (result) (increase(trestle_webhook_deliveries_total{result=~"failed|dropped"}[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Events did not reach a webhook. Check its receiver.

      - alert: TrestleCertificateExpiring
        # Shorten the week if your certificates last less than a month.
        expr: (trestle_tls_certificate_expiry_timestamp_seconds > 0) - time() < 7 * 86400
        labels: {severity: warning}
        annotations:
          summary: The HTTPS certificate expires within a week, or has. Renew it and send SIGHUP, or read in the log why ACME fails.

      - alert: TrestleLeftDraining
        expr: trestle_draining == 1 and trestle_legs == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The bridge has drained and takes no legs. Restart it, or take it out.

      - alert: TrestleRedisAway
        expr: trestle_cluster_enabled == 1 and trestle_cluster_redis_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The node cannot reach Redis. Calls go on, but nobody can join.

      - alert: TrestleTrunkDown
        expr: trestle_cluster_trunks < trestle_cluster_nodes - 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The node has no trunk to another, so their legs do not see each other. Check the firewall and the versions.
