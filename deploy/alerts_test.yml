# For `promtool test rules`. Each series is sound for ten minutes, and then is not.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series: [{series: 'up{job="mrv"}', values: 1x10 0x10}]
    alert_rule_test:
      - {eval_time: 10m, alertname: MrvDown, exp_alerts: []}
      - eval_time: 19m
        alertname: MrvDown
        exp_alerts:
          - exp_labels: {severity: critical, job: mrv}
            exp_annotations: {summary: "The node does not answer."}
  - interval: 1m
    input_series: [{series: 'mrv_primary_blocks_total', values: 0+9x10 99x10}]
    alert_rule_test:
      - {eval_time: 10m, alertname: MrvNoBlocks, exp_alerts: []}
      - eval_time: 19m
        alertname: MrvNoBlocks
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "No block has come out for minutes."}
  - interval: 1m
    input_series: [{series: 'mrv_primary_unknown_vote', values: 0x10 1x10}]
    alert_rule_test:
      - {eval_time: 10m, alertname: MrvSignsNothing, exp_alerts: []}
      - eval_time: 19m
        alertname: MrvSignsNothing
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "Its key has signed what its store does not know."}
  - interval: 1m
    input_series: [{series: 'mrv_primary_dissenters', values: 0x10 2x10}]
    alert_rule_test:
      - {eval_time: 10m, alertname: MrvTwoHistories, exp_alerts: []}
      - eval_time: 19m
        alertname: MrvTwoHistories
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "Peers hold another history."}
  - interval: 1m
    input_series: [{series: 'mrv_primary_stranded', values: 0x10 1x10}]
    alert_rule_test:
      - {eval_time: 10m, alertname: MrvStranded, exp_alerts: []}
      - eval_time: 19m
        alertname: MrvStranded
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "Its peers have pruned the rounds that it needs."}
  - interval: 1m
    input_series: [{series: 'mrv_worker_lost_transactions_total', values: 0x10 3x10}]
    alert_rule_test:
      - {eval_time: 10m, alertname: MrvLostTransactions, exp_alerts: []}
      - eval_time: 19m
        alertname: MrvLostTransactions
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "Accepted transactions were lost since the node started."}
  - interval: 1m
    input_series: [{series: 'mrv_worker_disk_low', values: 0x10 1x10}]
    alert_rule_test:
      - {eval_time: 10m, alertname: MrvDiskLow, exp_alerts: []}
      - eval_time: 19m
        alertname: MrvDiskLow
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "A disk has less than min_free_bytes free."}
  - interval: 1m
    input_series: [{series: 'mrv_worker_disk_free_bytes', values: 9000x10 9000-300x10}]
    alert_rule_test:
      - {eval_time: 10m, alertname: MrvDiskFilling, exp_alerts: []}
      - eval_time: 19m
        alertname: MrvDiskFilling
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "A worker's disk will be full within an hour."}
  - interval: 1m
    input_series:
      - {series: 'mrv_primary_checkpoint_blocks', values: 0+9x10 90x10}
      - {series: 'mrv_primary_blocks_total', values: 0+9x21}
    alert_rule_test:
      - {eval_time: 10m, alertname: MrvNoCheckpoints, exp_alerts: []}
      - eval_time: 19m
        alertname: MrvNoCheckpoints
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "No quorum has signed the output for minutes."}
  - interval: 1m
    input_series: [{series: 'mrv_worker_damaged_batches_total', values: 0x10 1x10}]
    alert_rule_test:
      - {eval_time: 10m, alertname: MrvDamagedBatches, exp_alerts: []}
      - eval_time: 19m
        alertname: MrvDamagedBatches
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Stored batches have failed their check since the node started."}
  - interval: 1m
    input_series: [{series: 'mrv_primary_behind', values: 0x10 1x10}]
    alert_rule_test:
      - {eval_time: 10m, alertname: MrvBehind, exp_alerts: []}
      - eval_time: 19m
        alertname: MrvBehind
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "It has been catching up for five minutes."}
  - interval: 1m
    input_series: [{series: 'mrv_worker_peer_connected', values: 1x10 0x10}]
    alert_rule_test:
      - {eval_time: 10m, alertname: MrvPeerDown, exp_alerts: []}
      - eval_time: 19m
        alertname: MrvPeerDown
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "A peer has been unreachable for five minutes."}
  - interval: 1m
    input_series: [{series: 'mrv_primary_queue{name="unfetched_batches"}', values: 0x10 7x10}]
    alert_rule_test:
      - {eval_time: 10m, alertname: MrvWorkerBehind, exp_alerts: []}
      - eval_time: 19m
        alertname: MrvWorkerBehind
        exp_alerts:
          - exp_labels: {severity: warning, name: unfetched_batches}
            exp_annotations: {summary: "A worker has lacked batches of the output for five minutes."}
  - interval: 1m
    input_series: [{series: 'mrv_primary_void_batches_total', values: 0x10 7x10}]
    alert_rule_test:
      - {eval_time: 10m, alertname: MrvVoidBatches, exp_alerts: []}
      - eval_time: 12m
        alertname: MrvVoidBatches
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "A peer has made blind batches that do not open."}
  - interval: 1m
    input_series: [{series: 'mrv_primary_skipped_blocks_total', values: 0x10 7x10}]
    alert_rule_test:
      - {eval_time: 10m, alertname: MrvSkippedBlocks, exp_alerts: []}
      - eval_time: 12m
        alertname: MrvSkippedBlocks
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Readers lack blocks that peers pruned before they came out here."}
  - interval: 1m
    input_series: [{series: 'mrv_worker_queue{name="unbatched_bytes"}', values: 0x10 7x10}]
    alert_rule_test:
      - {eval_time: 10m, alertname: MrvClientsSlowed, exp_alerts: []}
      - eval_time: 19m
        alertname: MrvClientsSlowed
        exp_alerts:
          - exp_labels: {severity: warning, name: unbatched_bytes}
            exp_annotations: {summary: "Clients have been slowed for five minutes."}
  - interval: 1m
    input_series: [{series: 'mrv_worker_refused_pushes_total', values: 4x10 4+9x10}]
    alert_rule_test:
      - {eval_time: 10m, alertname: MrvPushesRefused, exp_alerts: []}
      - eval_time: 19m
        alertname: MrvPushesRefused
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "A worker keeps refusing a peer's batches."}
  - interval: 1m
    input_series: [{series: 'mrv_primary_equivocations_total', values: 0x10 1x10}]
    alert_rule_test:
      - {eval_time: 10m, alertname: MrvEquivocation, exp_alerts: []}
      - eval_time: 19m
        alertname: MrvEquivocation
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "A peer has offered two headers for one round."}
  - interval: 1m
    input_series: [{series: 'mrv_primary_bad_frames_total', values: 0x10 1+1x10}]
    alert_rule_test:
      - {eval_time: 10m, alertname: MrvBadFrames, exp_alerts: []}
      - eval_time: 19m
        alertname: MrvBadFrames
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "A peer sends what no honest one would."}
  - interval: 1m
    input_series: [{series: 'mrv_log_dropped_lines_total', values: 0x10 50x10}]
    alert_rule_test:
      - {eval_time: 10m, alertname: MrvLogDropped, exp_alerts: []}
      - eval_time: 19m
        alertname: MrvLogDropped
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Log lines were dropped."}
