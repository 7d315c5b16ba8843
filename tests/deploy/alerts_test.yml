# For `promtool test rules`. Samples are 30 s apart; two instances stand for two API processes.
rule_files: [../../deploy/prometheus/alerts.yml]
evaluation_interval: 30s

tests:
  - name: the service is down only when no process answers
    interval: 30s
    input_series:
      - {series: 'up{job="tickvol", instance="a"}', values: 0x20}
      - {series: 'up{job="tickvol", instance="b"}', values: 1x10 0x10}
    alert_rule_test:
      - {eval_time: 5m, alertname: TickvolDown}
      - eval_time: 7m
        alertname: TickvolDown
        exp_alerts:
          - exp_labels: {severity: critical, job: tickvol}
            exp_annotations: &down
              summary: No tickvol process can be scraped
              action: Check that the service runs, and that Prometheus has a read token if the service needs one.

  - name: the service is down when discovery finds no process
    interval: 30s
    input_series:
      - {series: 'up{job="other", instance="a"}', values: 1x10}
    alert_rule_test:
      - eval_time: 2m
        alertname: TickvolDown
        exp_alerts: [{exp_labels: {severity: critical}, exp_annotations: *down}]

  - name: the store
    interval: 30s
    input_series:
      - {series: 'tickvol_store_up{job="t", instance="a"}', values: 1 0 1 1 0x10}
      - {series: 'tickvol_store_up{job="t", instance="b"}', values: 1x60}
      - {series: 'tickvol_store_writable{job="t", instance="b"}', values: 1x5 0x10}
      - {series: 'tickvol_store_losses_total{job="t", instance="b"}', values: 3x5 4x54}
    alert_rule_test:
      - {eval_time: 30s, alertname: TickvolStoreUnreachable}
      - eval_time: 3m
        alertname: TickvolStoreUnreachable
        exp_alerts:
          - exp_labels: {severity: critical, job: t, instance: a}
            exp_annotations:
              summary: a cannot reach the store
              action: Check the Redis server and the network to it. The service reconnects by itself.
      - {eval_time: 2m, alertname: TickvolStoreFull}
      - eval_time: 4m
        alertname: TickvolStoreFull
        exp_alerts:
          - exp_labels: {severity: critical, job: t}
            exp_annotations:
              summary: The store refuses ticks
              action: Give the store more memory or disk, or lower max_history. Never turn eviction on.
      - {eval_time: 2m, alertname: TickvolStoreLostData}
      - eval_time: 4m
        alertname: TickvolStoreLostData
        exp_alerts:
          - exp_labels: {severity: warning, job: t}
            exp_annotations:
              summary: The store has lost data, and subscribers were reset
              action: Look for a crash or a failover of the store, and check that it has appendfsync always.
      - {eval_time: 25m, alertname: TickvolStoreLostData}

  - name: unowned partitions are counted once, a handover is ignored, and stale instruments are not listed
    interval: 30s
    input_series:
      - {series: 'tickvol_partition_owned{job="t", instance="a", partition="0"}', values: 1 0 1 1 0x10}
      - {series: 'tickvol_partition_owned{job="t", instance="b", partition="0"}', values: 1 0 1 1 0x10}
      - {series: 'tickvol_partition_owned{job="t", instance="a", partition="1"}', values: 1x14}
      - {series: 'tickvol_instrument_status{job="t", instance="a", symbol="A", status="stale"}', values: 0x4 1x9}
    alert_rule_test:
      - {eval_time: 3m, alertname: TickvolPartitionUnowned}
      - eval_time: 5m
        alertname: TickvolPartitionUnowned
        exp_alerts:
          - exp_labels: {severity: critical, job: t}
            exp_annotations:
              summary: "Partitions with no worker: 1"
              action: Start a worker, or read why the last one stopped. Stored ticks wait for it.
      - {eval_time: 5m, alertname: TickvolInstrumentStale}

  - name: lag that grows or is stuck alerts, and lag that is small or falling does not
    interval: 30s
    input_series:
      - {series: 'tickvol_lag_seconds{job="growing"}', values: 0+3x10}
      - {series: 'tickvol_lag_seconds{job="stuck"}', values: 20x10}
      - {series: 'tickvol_lag_seconds{job="falling"}', values: 200-10x10}
      - {series: 'tickvol_lag_seconds{job="small"}', values: 0+0.3x10}
    alert_rule_test:
      - {eval_time: 1m, alertname: TickvolLagGrowing}
      - eval_time: 5m
        alertname: TickvolLagGrowing
        exp_alerts:
          - exp_labels: {severity: critical, job: growing}
            exp_annotations:
              summary: Estimates are 30s behind the ticks, and not catching up
              action: &add-workers Add workers, up to one a partition, or lower the particles of the busiest instruments.
          - exp_labels: {severity: critical, job: stuck}
            exp_annotations:
              summary: Estimates are 20s behind the ticks, and not catching up
              action: *add-workers

  - name: a source that is down or whose process has died alerts, and one that reconnects does not
    interval: 30s
    input_series:
      - {series: 'tickvol_store_up{job="t", instance="a"}', values: 1x10 0x10}
      - {series: 'tickvol_source_up{job="t", instance="a", source="binance"}', values: 1 1 0x8 stale}
      - {series: 'tickvol_source_up{job="t", instance="a", source="kraken"}', values: 1x8 0 1 stale}
      - {series: 'tickvol_source_up{job="t", instance="a", source="okx"}', values: 1 1 stale}
    alert_rule_test:
      - {eval_time: 1m, alertname: TickvolSourceDown}
      - eval_time: 4m30s
        alertname: TickvolSourceDown
        exp_alerts:
          - exp_labels: {severity: critical, job: t, source: binance}
            exp_annotations:
              summary: The source binance is not connected
              action: Read the cause in the log, then check the venue's status and your keys.
      - eval_time: 4m30s
        alertname: TickvolSourceGone
        exp_alerts:
          - exp_labels: {severity: critical, job: t, source: okx}
            exp_annotations:
              summary: No process runs the source okx any more
              action: Start its process again. If you removed the source, this ends within an hour.
      - {eval_time: 9m, alertname: TickvolSourceGone} # Without the store, no source is reported.

  - name: a stale instrument alerts once, a closed one does not, and a failed one does
    interval: 30s
    input_series:
      - {series: 'tickvol_partition_owned{job="t", instance="a", partition="0"}', values: 1x10}
      - {series: 'tickvol_instrument_status{job="t", instance="a", symbol="A", status="stale"}', values: 1x10}
      - {series: 'tickvol_instrument_status{job="t", instance="b", symbol="A", status="stale"}', values: 1x10}
      - {series: 'tickvol_instrument_status{job="t", instance="a", symbol="B", status="stale"}', values: 0x10}
      - {series: 'tickvol_instrument_status{job="t", instance="a", symbol="B", status="closed"}', values: 1x10}
      - {series: 'tickvol_instruments{job="t", instance="a", status="failed"}', values: 0 0 2x8}
    alert_rule_test:
      - {eval_time: 30s, alertname: TickvolInstrumentStale}
      - eval_time: 2m
        alertname: TickvolInstrumentStale
        exp_alerts:
          - exp_labels: {severity: warning, job: t, symbol: A}
            exp_annotations:
              summary: A has stopped trading, so its figures are old
              action: Check its feed. If its market is shut, give it a calendar; if it is gone for good, delete it.
      - {eval_time: 30s, alertname: TickvolInstrumentFailed}
      - eval_time: 2m
        alertname: TickvolInstrumentFailed
        exp_alerts:
          - exp_labels: {severity: critical, job: t}
            exp_annotations:
              summary: "Instruments whose stored state cannot be used: 2"
              action: Read the fault at /v1/instruments/SYMBOL, then delete the instrument to start it afresh.

  - name: a shift alerts for five minutes, and a jump does not
    interval: 30s
    input_series:
      - {series: 'tickvol_last_event_timestamp_seconds{job="t", symbol="A", kind="shift"}', values: _x2 55x20}
      - {series: 'tickvol_last_event_timestamp_seconds{job="t", symbol="B", kind="jump"}', values: _x2 55x20}
    alert_rule_test:
      - eval_time: 1m
        alertname: TickvolRegimeShift
        exp_alerts:
          - exp_labels: {severity: info, job: t, symbol: A}
            exp_annotations:
              summary: The volatility of A has changed level
              action: Review position sizes and limits. The live page shows the level before and after.
      - {eval_time: 6m, alertname: TickvolRegimeShift}

  - name: miscalibration alerts either way, given enough forecasts and a horizon of a minute or more
    interval: 30s
    input_series:
      - {series: 'tickvol_scorecard_outside_ratio{job="t", symbol="NARROW", horizon="1m", band="90"}', values: 0.2x70}
      - {series: 'tickvol_scorecard_outside_ratio{job="t", symbol="NARROW", horizon="1s", band="90"}', values: 0.2x70}
      - {series: 'tickvol_scorecard_outside_ratio{job="t", symbol="NARROW", horizon="1h", band="90"}', values: 0.2x70}
      - {series: 'tickvol_scorecard_outside_ratio{job="t", symbol="WIDE", horizon="1m", band="90"}', values: 0.02x70}
      - {series: 'tickvol_scorecard_outside_ratio{job="t", symbol="GOOD", horizon="1m", band="90"}', values: 0.12x70}
      - {series: 'tickvol_scorecard_outside_ratio{job="t", symbol="GOOD", horizon="1m", band="98"}', values: 0.02x70}
      - {series: 'tickvol_scorecard_forecasts{job="t", symbol="NARROW", horizon="1m"}', values: 900x70}
      - {series: 'tickvol_scorecard_forecasts{job="t", symbol="NARROW", horizon="1s"}', values: 54000x70}
      - {series: 'tickvol_scorecard_forecasts{job="t", symbol="NARROW", horizon="1h"}', values: 15x70}
      - {series: 'tickvol_scorecard_forecasts{job="t", symbol="WIDE", horizon="1m"}', values: 900x70}
      - {series: 'tickvol_scorecard_forecasts{job="t", symbol="GOOD", horizon="1m"}', values: 900x70}
    alert_rule_test:
      - {eval_time: 29m, alertname: TickvolMiscalibrated}
      - eval_time: 31m
        alertname: TickvolMiscalibrated
        exp_alerts:
          - exp_labels: {severity: warning, job: t, symbol: NARROW, horizon: 1m}
            exp_annotations:
              summary: The 90% range of NARROW over 1m is off by 10%
              action: &distrust Distrust its quantiles and value at risk. Look for gaps and bad prints, then run tickvol calibrate.
          - exp_labels: {severity: warning, job: t, symbol: WIDE, horizon: 1m}
            exp_annotations:
              summary: The 90% range of WIDE over 1m is off by 8%
              action: *distrust

  - name: a process that is not ready, for a cause that the store's alerts do not cover
    interval: 30s
    input_series:
      - {series: 'tickvol_ready{job="t", instance="a"}', values: 1 0x20}
      - {series: 'tickvol_ready{job="t", instance="b"}', values: 0x21}
      - {series: 'tickvol_store_up{job="t", instance="b"}', values: 0x21}
      - {series: 'tickvol_failing{job="t", instance="a", activity="Committing"}', values: _ 1x20}
      - {series: 'tickvol_failing{job="t", instance="b", activity="The store"}', values: 1x21}
      - {series: 'tickvol_faults_total{job="t", instance="a"}', values: 0 3x9 3+5x10}
    alert_rule_test:
      - {eval_time: 3m, alertname: TickvolNotReady}
      - eval_time: 4m
        alertname: TickvolNotReady
        exp_alerts:
          - exp_labels: {severity: critical, job: t, instance: a}
            exp_annotations:
              summary: A tick sent to a would not come out
              action: Ask its /readyz, which names the cause. Its log and the workers' logs have the details.
      - {eval_time: 30s, alertname: TickvolActivityFailing}
      - eval_time: 2m
        alertname: TickvolActivityFailing
        exp_alerts:
          - exp_labels: {severity: critical, job: t, instance: a, activity: Committing}
            exp_annotations:
              summary: Committing is failing in a
              action: Ask its /readyz for the cause. If the store refuses, check its ACL, its maxclients and any proxy's limits.
      - {eval_time: 4m, alertname: TickvolFaultsRecurring}
      - eval_time: 10m
        alertname: TickvolFaultsRecurring
        exp_alerts:
          - exp_labels: {severity: warning, job: t}
            exp_annotations:
              summary: Activities keep failing and recovering
              action: Search every process's log for "is failing", which gives each cause.

  - name: late ticks count only as a lasting share
    interval: 30s
    input_series:
      - {series: 'tickvol_ticks_processed_total{job="t", instance="a"}', values: 0+1000x80}
      - {series: 'tickvol_ticks_late_total{job="t", instance="a"}', values: 0+10x39 400+500x40}
    alert_rule_test:
      - {eval_time: 25m, alertname: TickvolTicksLate}
      - eval_time: 38m
        alertname: TickvolTicksLate
        exp_alerts:
          - exp_labels: {severity: warning, job: t}
            exp_annotations:
              summary: 50% of ticks are dropped as late
              action: The `late` events name the symbols. Set reorder_window, keep to one producer a symbol, or delete the instrument before sending older ticks.

  - name: volatility at twice its usual level counts only while the instrument is live
    interval: 30s
    input_series:
      - {series: 'tickvol_volatility{job="t", instance="a", symbol="A"}', values: 0.39x5 0.5x10}
      - {series: 'tickvol_usual_volatility{job="t", instance="a", symbol="A"}', values: 0.2x16}
      - {series: 'tickvol_instrument_status{job="t", instance="a", symbol="A", status="live"}', values: 1x11 0x4}
    alert_rule_test:
      - {eval_time: 2m, alertname: TickvolVolatilityUnusual}
      - eval_time: 5m
        alertname: TickvolVolatilityUnusual
        exp_alerts:
          - exp_labels: {severity: warning, job: t, symbol: A}
            exp_annotations:
              summary: The volatility of A is 2.5 times what is usual at this hour
              action: Look for news and for a bad feed. Widen quotes and stops, and review limits.
      - {eval_time: 7m, alertname: TickvolVolatilityUnusual}

  - name: a portfolio passes its limit, and then loses its figures
    interval: 1m
    input_series:
      - {series: 'tickvol_portfolio_limit{job="t", instance="a", portfolio="p", horizon="1td", level="0.99"}', values: 100x20}
      - {series: 'tickvol_portfolio_value_at_risk{job="t", instance="a", portfolio="p", horizon="1td", level="0.99"}', values: 99x2 150x2 stale}
      - {series: 'tickvol_portfolio_value_at_risk{job="t", instance="a", portfolio="free", horizon="1td", level="0.99"}', values: 900x20}
    alert_rule_test:
      - {eval_time: 2m, alertname: TickvolPortfolioOverLimit}
      - eval_time: 4m
        alertname: TickvolPortfolioOverLimit
        exp_alerts:
          - exp_labels: {severity: critical, job: t, portfolio: p, horizon: 1td}
            exp_annotations:
              summary: The 99% value at risk of p is 150% of its limit
              action: Cut or hedge the positions with the largest shares, which the live page shows.
      - {eval_time: 8m, alertname: TickvolPortfolioRiskUnknown}
      - eval_time: 12m
        alertname: TickvolPortfolioRiskUnknown
        exp_alerts:
          - exp_labels: {severity: warning, job: t, portfolio: p}
            exp_annotations:
              summary: p has a limit, and no value at risk
              action: "Its limit cannot be checked. The live page names the members that have no forecast: check their symbols and feeds."
