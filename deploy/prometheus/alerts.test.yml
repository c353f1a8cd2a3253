# promtool test rules alerts.test.yml
# In each test the bridge `bad` fires the alert, and the others come close and do not.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a restart is not an outage
    interval: 1m
    input_series:
      - {series: 'up{job="trestle", instance="bad"}', values: 1 0x5}
      - {series: 'up{job="trestle", instance="good"}', values: 1x4 0}
    promql_expr_test:
      - expr: count without (alertstate, severity) (ALERTS{alertstate="firing", alertname="TrestleDown"})
        eval_time: 5m
        exp_samples: [{labels: '{alertname="TrestleDown", instance="bad", job="trestle"}', value: 1}]

  - name: a job without targets is an outage
    interval: 1m
    input_series:
      - {series: 'up{job="other"}', values: 1x5}
    promql_expr_test:
      - expr: count without (alertstate, severity) (ALERTS{alertstate="firing", alertname="TrestleDown"})
        eval_time: 5m
        exp_samples: [{labels: '{alertname="TrestleDown", job="trestle"}', value: 1}]

  - name: two restarts are maintenance
    interval: 1m
    input_series:
      - {series: 'trestle_process_start_time_seconds{instance="bad"}', values: 1 2 3 4x2}
      - {series: 'trestle_process_start_time_seconds{instance="good"}', values: 1 2 3x3}
    promql_expr_test:
      - expr: count without (alertstate, severity) (ALERTS{alertstate="firing", alertname="TrestleRestarting"})
        eval_time: 5m
        exp_samples: [{labels: '{alertname="TrestleRestarting", instance="bad"}', value: 1}]

  - name: a moment of shedding passes
    interval: 1m
    input_series:
      - {series: 'trestle_worker_shedding{instance="bad", worker="0"}', values: 0.5x5}
      - {series: 'trestle_worker_shedding{instance="bad", worker="1"}', values: 0x5}
      - {series: 'trestle_worker_shedding{instance="good", worker="0"}', values: 0x3 1 0}
    promql_expr_test:
      - expr: count without (alertstate, severity) (ALERTS{alertstate="firing", alertname="TrestleShedding"})
        eval_time: 5m
        exp_samples: [{labels: '{alertname="TrestleShedding", instance="bad"}', value: 1}]

  - name: a drain refuses joins on purpose
    interval: 1m
    input_series:
      - {series: 'trestle_joins_refused_total{instance="bad"}', values: 0+5x6}
      - {series: 'trestle_draining{instance="bad"}', values: 0x6}
      - {series: 'trestle_joins_refused_total{instance="good"}', values: 0+5x6}
      - {series: 'trestle_draining{instance="good"}', values: 1x6}
    promql_expr_test:
      - expr: count without (alertstate, severity) (ALERTS{alertstate="firing", alertname="TrestleRefusingJoins"})
        eval_time: 6m
        exp_samples: [{labels: '{alertname="TrestleRefusingJoins", instance="bad"}', value: 1}]

  - name: failed legs count only if they are most, and many
    interval: 1m
    input_series:
      - {series: 'trestle_legs_joined_total{instance="bad"}', values: 0+10x20}
      - {series: 'trestle_legs_left_total{instance="bad", reason="never_connected"}', values: 0+8x20}
      - {series: 'trestle_legs_joined_total{instance="busy"}', values: 0+10x20}
      - {series: 'trestle_legs_left_total{instance="busy", reason="failed"}', values: 0+2x20}
      - {series: 'trestle_legs_left_total{instance="busy", reason="bye"}', values: 0+8x20}
      - {series: 'trestle_legs_joined_total{instance="quiet"}', values: 0x12 2x7}
      - {series: 'trestle_legs_left_total{instance="quiet", reason="never_connected"}', values: 0x12 2x7}
    promql_expr_test:
      - expr: count without (alertstate, severity) (ALERTS{alertstate="firing", alertname="TrestleLegsCannotConnect"})
        eval_time: 20m
        exp_samples: [{labels: '{alertname="TrestleLegsCannotConnect", instance="bad"}', value: 1}]

  - name: dropping a stranger's packets is no fault
    interval: 1m
    input_series:
      - {series: 'trestle_packets_sent_total{instance="bad", type="rtp"}', values: 0+60000x6}
      - {series: 'trestle_packets_dropped_total{instance="bad", reason="send_failed"}', values: 0+1200x6}
      - {series: 'trestle_packets_sent_total{instance="good", type="rtp"}', values: 0+60000x6}
      - {series: 'trestle_packets_dropped_total{instance="good", reason="send_failed"}', values: 0+300x6}
      - {series: 'trestle_packets_dropped_total{instance="good", reason="malformed"}', values: 0+9000x6}
    promql_expr_test:
      - expr: count without (alertstate, severity) (ALERTS{alertstate="firing", alertname="TrestleDroppingPackets"})
        eval_time: 6m
        exp_samples: [{labels: '{alertname="TrestleDroppingPackets", instance="bad"}', value: 1}]

  - name: a rare skipped frame passes
    interval: 1m
    input_series:
      - {series: 'trestle_mixer_skipped_total{instance="bad"}', values: 0+120x6}
      - {series: 'trestle_mixer_skipped_total{instance="good"}', values: 0+5x6}
    promql_expr_test:
      - expr: count without (alertstate, severity) (ALERTS{alertstate="firing", alertname="TrestleMixerBehind"})
        eval_time: 6m
        exp_samples: [{labels: '{alertname="TrestleMixerBehind", instance="bad"}', value: 1}]

  - name: one busy worker is enough
    interval: 1m
    input_series:
      - {series: 'trestle_worker_busy_seconds_total{instance="bad", worker="0"}', values: 0+50x20}
      - {series: 'trestle_worker_busy_seconds_total{instance="bad", worker="1"}', values: 0+1x20}
      - {series: 'trestle_worker_busy_seconds_total{instance="good", worker="0"}', values: 0+40x20}
    promql_expr_test:
      - expr: count without (alertstate, severity) (ALERTS{alertstate="firing", alertname="TrestleWorkerBusy"})
        eval_time: 20m
        exp_samples: [{labels: '{alertname="TrestleWorkerBusy", instance="bad"}', value: 1}]

  - name: loss counts only if many legs have it
    interval: 1m
    input_series:
      - {series: 'trestle_legs{instance="bad"}', values: 50x20}
      - {series: 'trestle_leg_loss_ratio_count{instance="bad"}', values: 0+100x20}
      - {series: 'trestle_leg_loss_ratio_bucket{instance="bad", le="0.05"}', values: 0+60x20}
      - {series: 'trestle_legs{instance="good"}', values: 50x20}
      - {series: 'trestle_leg_loss_ratio_count{instance="good"}', values: 0+100x20}
      - {series: 'trestle_leg_loss_ratio_bucket{instance="good", le="0.05"}', values: 0+90x20}
      - {series: 'trestle_legs{instance="small"}', values: 2x20}
      - {series: 'trestle_leg_loss_ratio_count{instance="small"}', values: 0+100x20}
      - {series: 'trestle_leg_loss_ratio_bucket{instance="small", le="0.05"}', values: 0+50x20}
    promql_expr_test:
      - expr: count without (alertstate, severity) (ALERTS{alertstate="firing", alertname="TrestleWidespreadLoss"})
        eval_time: 20m
        exp_samples: [{labels: '{alertname="TrestleWidespreadLoss", instance="bad"}', value: 1}]

  - name: a small range of ports is not a full one
    interval: 1m
    input_series:
      - {series: 'trestle_rtp_port_pairs_free{instance="bad"}', values: 5000 400x9}
      - {series: 'trestle_rtp_port_pairs_free{instance="good"}', values: 50 40x9}
    promql_expr_test:
      - expr: count without (alertstate, severity) (ALERTS{alertstate="firing", alertname="TrestlePortsLow"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="TrestlePortsLow", instance="bad"}', value: 1}]

  - name: descriptors are judged by their limit
    interval: 1m
    input_series:
      - {series: 'trestle_process_open_fds{instance="bad"}', values: 900x10}
      - {series: 'trestle_process_max_fds{instance="bad"}', values: 1024x10}
      - {series: 'trestle_process_open_fds{instance="good"}', values: 900x10}
      - {series: 'trestle_process_max_fds{instance="good"}', values: 524288x10}
    promql_expr_test:
      - expr: count without (alertstate, severity) (ALERTS{alertstate="firing", alertname="TrestleDescriptorsLow"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="TrestleDescriptorsLow", instance="bad"}', value: 1}]

  - name: an old store error is forgotten
    interval: 1m
    input_series:
      - {series: 'trestle_store_errors_total{instance="bad"}', values: 0x18 1 1}
      - {series: 'trestle_store_errors_total{instance="good"}', values: 0 1x19}
    promql_expr_test:
      - expr: count without (alertstate, severity) (ALERTS{alertstate="firing", alertname="TrestleStoreErrors"})
        eval_time: 20m
        exp_samples: [{labels: '{alertname="TrestleStoreErrors", instance="bad"}', value: 1}]

  - name: an old failure is forgotten
    interval: 1m
    input_series:
      - {series: 'trestle_conference_failures_total{instance="bad"}', values: 0x18 1 1}
      - {series: 'trestle_conference_failures_total{instance="good"}', values: 0 1x19}
    promql_expr_test:
      - expr: count without (alertstate, severity) (ALERTS{alertstate="firing", alertname="TrestleConferenceFailed"})
        eval_time: 20m
        exp_samples: [{labels: '{alertname="TrestleConferenceFailed", instance="bad"}', value: 1}]

  - name: a retried delivery is not lost
    interval: 1m
    input_series:
      - {series: 'trestle_webhook_deliveries_total{instance="bad", result="dropped"}', values: 0+1x5}
      - {series: 'trestle_webhook_deliveries_total{instance="good", result="retried"}', values: 0+9x5}
    promql_expr_test:
      - expr: count without (alertstate, severity) (ALERTS{alertstate="firing", alertname="TrestleWebhooksLost"})
        eval_time: 5m
        exp_samples: [{labels: '{alertname="TrestleWebhooksLost", instance="bad"}', value: 1}]

  - name: a drain may wait for its calls
    interval: 1m
    input_series:
      - {series: 'trestle_draining{instance="bad"}', values: 1x20}
      - {series: 'trestle_legs{instance="bad"}', values: 0x20}
      - {series: 'trestle_draining{instance="good"}', values: 1x20}
      - {series: 'trestle_legs{instance="good"}', values: 3x20}
    promql_expr_test:
      - expr: count without (alertstate, severity) (ALERTS{alertstate="firing", alertname="TrestleLeftDraining"})
        eval_time: 20m
        exp_samples: [{labels: '{alertname="TrestleLeftDraining", instance="bad"}', value: 1}]

  - name: a lone bridge needs no Redis
    interval: 1m
    input_series:
      - {series: 'trestle_cluster_enabled{instance="bad"}', values: 1x5}
      - {series: 'trestle_cluster_redis_up{instance="bad"}', values: 0x5}
      - {series: 'trestle_cluster_enabled{instance="good"}', values: 0x5}
      - {series: 'trestle_cluster_redis_up{instance="good"}', values: 0x5}
    promql_expr_test:
      - expr: count without (alertstate, severity) (ALERTS{alertstate="firing", alertname="TrestleRedisAway"})
        eval_time: 5m
        exp_samples: [{labels: '{alertname="TrestleRedisAway", instance="bad"}', value: 1}]

  - name: a recording that fails, and one that is stopped
    interval: 1m
    input_series:
      - {series: 'trestle_recordings_stopped_total{instance="bad", reason="disk_full"}', values: 0 0 1x3}
      - {series: 'trestle_recordings_stopped_total{instance="good", reason="requested"}', values: 0 0 1x3}
    promql_expr_test:
      - expr: count without (alertstate, severity, reason) (ALERTS{alertstate="firing", alertname="TrestleRecordingFailed"})
        eval_time: 5m
        exp_samples: [{labels: '{alertname="TrestleRecordingFailed", instance="bad"}', value: 1}]

  - name: a node has no trunk to itself
    interval: 1m
    input_series:
      - {series: 'trestle_cluster_nodes{instance="bad"}', values: 3x5}
      - {series: 'trestle_cluster_trunks{instance="bad"}', values: 1x5}
      - {series: 'trestle_cluster_nodes{instance="good"}', values: 3x5}
      - {series: 'trestle_cluster_trunks{instance="good"}', values: 2x5}
    promql_expr_test:
      - expr: count without (alertstate, severity) (ALERTS{alertstate="firing", alertname="TrestleTrunkDown"})
        eval_time: 5m
        exp_samples: [{labels: '{alertname="TrestleTrunkDown", instance="bad"}', value: 1}]

  - name: a certificate near its end, one far from it, and none
    interval: 1m
    input_series:
      - {series: 'trestle_tls_certificate_expiry_timestamp_seconds{instance="bad"}', values: 518400x5}
      - {series: 'trestle_tls_certificate_expiry_timestamp_seconds{instance="good"}', values: 691200x5}
      - {series: 'trestle_tls_certificate_expiry_timestamp_seconds{instance="plain"}', values: 0x5}
    promql_expr_test:
      - expr: count without (alertstate, severity) (ALERTS{alertstate="firing", alertname="TrestleCertificateExpiring"})
        eval_time: 5m
        exp_samples: [{labels: '{alertname="TrestleCertificateExpiring", instance="bad"}', value: 1}]
