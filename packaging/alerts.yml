# Example alerts for Prometheus. They expect spit's /metrics to be scraped as the job "spit".
groups:
  - name: spit
    rules:
      - alert: SpitDown
        expr: up{job="spit"} == 0
        for: 2m
        annotations:
          summary: The daemon is not answering. Pinned blocks hold, but no new spammer is detected.
      - alert: SpitUnprotected
        expr: spit_problems > 0
        for: 10m
        annotations:
          summary: Some calls are not protected. `spit doctor` has the cause and the cure.
      - alert: SpitFeedFailing
        expr: spit_alarm{kind="feed"} == 1
        for: 3h
        annotations:
          summary: A feed cannot be refreshed. Its last good copy is in force, and `spit status` has the cause.
      - alert: SpitNotAttached
        expr: spit_attached == 0
        for: 1m
        annotations:
          summary: "{{ $labels.interface }} is not being filtered."
      - alert: SpitBulkAttack
        expr: spit_alarm{kind="entropy"} == 1
        annotations:
          summary: Call durations are too alike. `spit events --since 1h` names the contributors.
      - alert: SpitDialer
        expr: spit_traffic_alert == 1
        annotations:
          summary: "The calls from {{ $labels.name }} look like a dialer's. `spit traffic` says why."
      - alert: SpitCustomerRestricted
        expr: spit_traffic_restricted == 1
        annotations:
          summary: "{{ $labels.name }} is slowed or suspended. `spit resume` lifts that."
      - alert: SpitCustomerShortCalls
        expr: >
          increase(spit_traffic_short_total{kind="customer"}[1h]) / increase(spit_traffic_completed_total[1h]) > 0.5
          and increase(spit_traffic_completed_total[1h]) > 100
        for: 30m
        annotations:
          summary: "Over half of the answered calls from {{ $labels.name }} last 6 s or less."
      - alert: SpitCustomerCallsStopped
        expr: >
          increase(spit_traffic_stopped_total{kind="customer"}[15m]) / increase(spit_traffic_calls_total[15m]) > 0.2
          and increase(spit_traffic_calls_total[15m]) > 20
        for: 15m
        annotations:
          summary: "Many calls from {{ $labels.name }} are being stopped. `spit calls` says why."
      - alert: SpitWebhookFailing
        expr: spit_alarm{kind="webhook"} == 1
        for: 15m
        annotations:
          summary: A webhook is not getting its events. `spit status` has the cause.
      - alert: SpitCannotKeepDecisions
        expr: spit_alarm{kind=~"store|rules|history"} == 1
        annotations:
          summary: The disk or the table of rules is full.
      - alert: SpitLosingCallBacks
        expr: spit_alarm{kind="tables"} == 1
        annotations:
          summary: A table is too small, so honest calls may be stopped. `spit doctor` names its key.
      - alert: SpitAlone
        expr: spit_alarm{kind="fleet"} == 1
        for: 2m
        annotations:
          summary: The gateway is cut off from its fleet. `spit status` says why.
      - alert: SpitManyBlocks
        expr: increase(spit_blocks_total[15m]) > 20
        annotations:
          summary: Many callers were blocked. Check with `spit block list` that none is honest.
      - alert: SpitLosingEvidence
        expr: rate(spit_losses_total{kind=~"events|copies|hep-shed"}[5m]) > 0
        for: 5m
        annotations:
          summary: The daemon is falling behind, so detection is slower.
      - alert: SpitTableNearlyFull
        expr: spit_table_entries / spit_table_capacity > 0.8
        for: 30m
        annotations:
          summary: "The table {{ $labels.table }} is over 80% full. Raise it under [tables]."
