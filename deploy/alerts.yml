# Prometheus alert rules, for a scrape job named "mrv". docs/monitoring.md says what to do about each.
groups:
  - name: mrv
    rules:
      - alert: MrvDown
        expr: up{job="mrv"} == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The node does not answer."}
      - alert: MrvNoBlocks
        expr: increase(mrv_primary_blocks_total[2m]) == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "No block has come out for minutes."}
      - alert: MrvSignsNothing
        expr: mrv_primary_unknown_vote == 1
        labels: {severity: critical}
        annotations: {summary: "Its key has signed what its store does not know."}
      - alert: MrvTwoHistories
        expr: mrv_primary_dissenters > 0
        labels: {severity: critical}
        annotations: {summary: "Peers hold another history."}
      - alert: MrvStranded
        expr: mrv_primary_stranded == 1
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "Its peers have pruned the rounds that it needs."}
      - alert: MrvLostTransactions
        expr: mrv_worker_lost_transactions_total > 0
        labels: {severity: critical}
        annotations: {summary: "Accepted transactions were lost since the node started."}
      - alert: MrvDiskLow
        expr: mrv_worker_disk_low == 1 or mrv_primary_disk_low == 1
        labels: {severity: critical}
        annotations: {summary: "A disk has less than min_free_bytes free."}
      - alert: MrvDiskFilling
        expr: predict_linear(mrv_worker_disk_free_bytes[5m], 3600) < 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "A worker's disk will be full within an hour."}
      - alert: MrvNoCheckpoints
        expr: delta(mrv_primary_checkpoint_blocks[5m]) == 0 and increase(mrv_primary_blocks_total[5m]) > 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "No quorum has signed the output for minutes."}
      - alert: MrvDamagedBatches
        expr: mrv_worker_damaged_batches_total > 0
        labels: {severity: warning}
        annotations: {summary: "Stored batches have failed their check since the node started."}
      - alert: MrvBehind
        expr: mrv_primary_behind == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "It has been catching up for five minutes."}
      - alert: MrvPeerDown
        expr: mrv_primary_peer_connected == 0 or mrv_worker_peer_connected == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "A peer has been unreachable for five minutes."}
      - alert: MrvWorkerBehind
        expr: mrv_primary_queue{name="unfetched_batches"} > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "A worker has lacked batches of the output for five minutes."}
      - alert: MrvClientsSlowed
        expr: mrv_worker_queue{name="unbatched_bytes"} > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Clients have been slowed for five minutes."}
      - alert: MrvPushesRefused
        expr: increase(mrv_worker_refused_pushes_total[5m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "A worker keeps refusing a peer's batches."}
      - alert: MrvEquivocation
        expr: increase(mrv_primary_equivocations_total[10m]) > 0
        labels: {severity: warning}
        annotations: {summary: "A peer has offered two headers for one round."}
      - alert: MrvVoidBatches
        expr: increase(mrv_primary_void_batches_total[10m]) > 0
        labels: {severity: warning}
        annotations: {summary: "A peer has made blind batches that do not open."}
      - alert: MrvSkippedBlocks
        expr: mrv_primary_skipped_blocks_total > 0
        labels: {severity: warning}
        annotations: {summary: "Readers lack blocks that peers pruned before they came out here."}
      - alert: MrvBadFrames
        expr: increase(mrv_primary_bad_frames_total[10m]) > 0 or increase(mrv_worker_bad_frames_total[10m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "A peer sends what no honest one would."}
      - alert: MrvLogDropped
        expr: increase(mrv_log_dropped_lines_total[10m]) > 0
        labels: {severity: warning}
        annotations: {summary: "Log lines were dropped."}
