# Every API process reports the whole service, so processes are combined with max, never sum.
# Give each deployment its own job.
groups:
  - name: tickvol-service
    rules:
      - alert: TickvolDown
        expr: max by (job) (up{job=~".*tickvol.*"}) == 0 or absent(up{job=~".*tickvol.*"})
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No tickvol process can be scraped
          action: Check that the service runs, and that Prometheus has a read token if the service needs one.

      - alert: TickvolStoreUnreachable
        expr: tickvol_store_up == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach the store"
          action: Check the Redis server and the network to it. The service reconnects by itself.

      - alert: TickvolStoreFull
        expr: max by (job) (tickvol_store_writable) == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: The store refuses ticks
          action: Give the store more memory or disk, or lower max_history. Never turn eviction on.

      # The store's own alerts say more, where they apply.
      - alert: TickvolNotReady
        expr: tickvol_ready == 0 unless (tickvol_store_up == 0 or tickvol_store_writable == 0)
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "A tick sent to {{ $labels.instance }} would not come out"
          action: Ask its /readyz, which names the cause. Its log and the workers' logs have the details.

      - alert: TickvolActivityFailing
        expr: tickvol_failing == 1 unless ignoring (activity) (tickvol_store_up == 0 or tickvol_store_writable == 0)
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.activity }} is failing in {{ $labels.instance }}"
          action: Ask its /readyz for the cause. If the store refuses, check its ACL, its maxclients and any proxy's limits.

      - alert: TickvolFaultsRecurring
        expr: max by (job) (increase(tickvol_faults_total[30m])) > 20
        labels: {severity: warning}
        annotations:
          summary: Activities keep failing and recovering
          action: Search every process's log for "is failing", which gives each cause.

      - alert: TickvolStoreLostData
        expr: max by (job) (increase(tickvol_store_losses_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: The store has lost data, and subscribers were reset
          action: Look for a crash or a failover of the store, and check that it has appendfsync always.

      - alert: TickvolPartitionUnowned
        expr: count by (job) (max by (job, partition) (tickvol_partition_owned) == 0)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Partitions with no worker: {{ $value }}"
          action: Start a worker, or read why the last one stopped. Stored ticks wait for it.

      # Lag levels off once senders are slowed, so this asks that it is not falling, rather than that it rises.
      - alert: TickvolLagGrowing
        expr: |
          max by (job) (tickvol_lag_seconds) > 5
          unless max by (job) (deriv(tickvol_lag_seconds[2m])) < -0.05
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Estimates are {{ $value | humanizeDuration }} behind the ticks, and not catching up"
          action: Add workers, up to one a partition, or lower the particles of the busiest instruments.

      - alert: TickvolSourceDown
        expr: min by (job, source) (tickvol_source_up) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The source {{ $labels.source }} is not connected"
          action: Read the cause in the log, then check the venue's status and your keys.

      # A source's gauge goes with the process that ran it.
      - alert: TickvolSourceGone
        expr: |
          (max by (job, source) (max_over_time(tickvol_source_up[1h])) >= 0
          unless max by (job, source) (tickvol_source_up))
          and on (job) max by (job) (tickvol_store_up) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No process runs the source {{ $labels.source }} any more"
          action: Start its process again. If you removed the source, this ends within an hour.

  - name: tickvol-markets
    rules:
      # Without a worker every instrument goes stale, and one alert for that is enough.
      - alert: TickvolInstrumentStale
        expr: |
          max by (job, symbol) (tickvol_instrument_status{status="stale"}) == 1
          unless on (job) (tickvol_partition_owned == 0 or tickvol_store_up == 0)
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.symbol }} has stopped trading, so its figures are old"
          action: Check its feed. If its market is shut, give it a calendar; if it is gone for good, delete it.

      # Every feed has a few late ticks. A lasting share means that the estimates rest on part of the trades.
      - alert: TickvolTicksLate
        expr: |
          max by (job) (rate(tickvol_ticks_late_total[5m]))
          / max by (job) (rate(tickvol_ticks_processed_total[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of ticks are dropped as late"
          action: The `late` events name the symbols. Set reorder_window, keep to one producer a symbol, or delete the instrument before sending older ticks.

      - alert: TickvolInstrumentFailed
        expr: max by (job) (tickvol_instruments{status="failed"}) > 0
        labels: {severity: critical}
        annotations:
          summary: "Instruments whose stored state cannot be used: {{ $value }}"
          action: Read the fault at /v1/instruments/SYMBOL, then delete the instrument to start it afresh.

      - alert: TickvolRegimeShift
        expr: time() - max by (job, symbol) (tickvol_last_event_timestamp_seconds{kind="shift"}) < 300
        labels: {severity: info}
        annotations:
          summary: "The volatility of {{ $labels.symbol }} has changed level"
          action: Review position sizes and limits. The live page shows the level before and after.

      # A stale or closed instrument keeps its last figures, which say nothing of now.
      - alert: TickvolVolatilityUnusual
        expr: |
          max by (job, symbol) (tickvol_volatility / tickvol_usual_volatility) >= 2
          and max by (job, symbol) (tickvol_instrument_status{status="live"}) == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: 'The volatility of {{ $labels.symbol }} is {{ $value | printf "%.1f" }} times what is usual at this hour'
          action: Look for news and for a bad feed. Widen quotes and stops, and review limits.

      # With 500 forecasts, 0.05 is 3.7 standard errors. Under a minute, a price grid distorts the share.
      - alert: TickvolMiscalibrated
        expr: |
          abs(max by (job, symbol, horizon) (tickvol_scorecard_outside_ratio{band="90", horizon=~".*[mhd]"}) - 0.1) > 0.05
          and max by (job, symbol, horizon) (tickvol_scorecard_forecasts) >= 500
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The 90% range of {{ $labels.symbol }} over {{ $labels.horizon }} is off by {{ $value | humanizePercentage }}"
          action: Distrust its quantiles and value at risk. Look for gaps and bad prints, then run tickvol calibrate.

  - name: tickvol-portfolios
    rules:
      - alert: TickvolPortfolioOverLimit
        expr: max by (job, portfolio, horizon) (tickvol_portfolio_value_at_risk / tickvol_portfolio_limit) > 1
        labels: {severity: critical}
        annotations:
          summary: "The 99% value at risk of {{ $labels.portfolio }} is {{ $value | humanizePercentage }} of its limit"
          action: Cut or hedge the positions with the largest shares, which the live page shows.

      # One member without a forecast leaves the whole book without a figure, which would silence the alert above.
      - alert: TickvolPortfolioRiskUnknown
        expr: max by (job, portfolio) (tickvol_portfolio_limit) unless max by (job, portfolio) (tickvol_portfolio_value_at_risk)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.portfolio }} has a limit, and no value at risk"
          action: "Its limit cannot be checked. The live page names the members that have no forecast: check their symbols and feeds."
