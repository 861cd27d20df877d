# Alert rules for the metrics of package cachedotel. List this file under
# rule_files in prometheus.yml, and fit the thresholds to your service.
# It needs Prometheus 2.42, and the names of OpenTelemetry's exporter from v0.61.
#
# A rate stays up for its whole window after a fault has ended, and that time counts
# towards "for". So keep each window short, and well below its "for".
# keep_firing_for rides out a lull or a failed scrape, after which an alert would page again.
groups:
  - name: cached
    rules:
      - alert: CacheBackendFailing
        expr: |
          sum by (job, cache_name) (rate(cached_events_total{cache_event="backend_error"}[2m]))
            / sum by (job, cache_name) (rate(cached_events_total{cache_event=~"fresh_hit|stale_hit|miss"}[2m])) > 0.05
        for: 5m
        keep_firing_for: 3m
        labels:
          severity: critical
        annotations:
          summary: "The backend of cache {{ $labels.cache_name }} is failing."
          description: "A read that fails is a miss, so the origin takes the load. The service's log has the cause."

      # With StandbyFor, most reads in an outage are hits, so the rule above may not fire.
      # Standby hits also go on for up to StandbyFor after a server has come back empty. So they count
      # only beside errors, or once they have outlasted the offset. Keep that above your StandbyFor.
      - alert: CacheOnStandby
        expr: |
          sum by (job, cache_name) (rate(cached_events_total{cache_event="standby_hit"}[2m])) > 0
          and (
            sum by (job, cache_name) (rate(cached_events_total{cache_event="backend_error"}[2m])) > 0
            or sum by (job, cache_name) (rate(cached_events_total{cache_event="standby_hit"}[2m] offset 15m)) > 0)
        for: 5m
        keep_firing_for: 3m
        labels:
          severity: critical
        annotations:
          summary: "A server of cache {{ $labels.cache_name }} is down."
          description: "Each instance serves results that it keeps for itself, and does not see the writes of the others."

      - alert: CacheBackendSlow
        expr: |
          sum by (job, cache_name) (rate(cached_events_total{cache_event="timeout"}[2m]))
            / sum by (job, cache_name) (rate(cached_events_total{cache_event=~"fresh_hit|stale_hit|miss"}[2m])) > 0.01
        for: 10m
        keep_firing_for: 3m
        labels:
          severity: warning
        annotations:
          summary: "Operations on the backend of cache {{ $labels.cache_name }} time out."
          description: "Check the server and the network, and whether Timeout is too short."

      - alert: CacheLoadsFailing
        expr: |
          sum by (job, cache_name) (rate(cached_events_total{cache_event="load_error"}[2m]))
            / sum by (job, cache_name) (rate(cached_events_total{cache_event=~"load|refresh"}[2m])) > 0.1
        for: 5m
        keep_firing_for: 3m
        labels:
          severity: critical
        annotations:
          summary: "{{ $value | humanizePercentage }} of the loads of cache {{ $labels.cache_name }} fail."
          description: "Check the origin. Stale values hide this from callers only until they expire."

      - alert: CacheLoadsSlow
        expr: |
          histogram_quantile(0.99,
            sum by (job, cache_name, le) (rate(cached_event_duration_seconds_bucket{cache_event="load"}[2m]))) > 2.5
        for: 15m
        keep_firing_for: 3m
        labels:
          severity: warning
        annotations:
          summary: "One load in 100 of cache {{ $labels.cache_name }} takes over 2.5 seconds."
          description: "Callers wait for these loads. Check the origin."

      - alert: CacheServingExpiredValues
        expr: sum by (job, cache_name) (rate(cached_events_total{cache_event="fallback"}[2m])) > 0
        for: 10m
        keep_firing_for: 3m
        labels:
          severity: warning
        annotations:
          summary: "Cache {{ $labels.cache_name }} serves expired values."
          description: "Loads fail or pass SoftTimeout. Callers get errors or wait once StaleIfError runs out."

      - alert: CacheSheddingLoad
        expr: sum by (job, cache_name, cache_event) (rate(cached_events_total{cache_event=~"refusal|skipped_load"}[2m])) > 0
        for: 10m
        keep_firing_for: 3m
        labels:
          severity: warning
        annotations:
          summary: "Cache {{ $labels.cache_name }} turns work away: {{ $labels.cache_event }}."
          description: "A refusal means that Hold.Max was reached, and a skipped load that MaxLoads was. The origin is not keeping up."

      # A cache that has had no hit has no series for hits, so this goes by its misses.
      - alert: CacheMostlyMissing
        expr: |
          sum by (job, cache_name) (rate(cached_events_total{cache_event="miss"}[2m]))
            / sum by (job, cache_name) (rate(cached_events_total{cache_event=~"fresh_hit|stale_hit|miss"}[2m])) > 0.5
          and sum by (job, cache_name) (rate(cached_events_total{cache_event="miss"}[2m])) > 1
        for: 30m
        keep_firing_for: 3m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value | humanizePercentage }} of the reads of cache {{ $labels.cache_name }} miss."
          description: "Check that the cache has a backend, that its entries fit, and that Expire is long enough."

      - alert: CacheValuesRefused
        expr: sum by (job, cache_name) (rate(cached_events_total{cache_event="refused_value"}[2m])) > 0
        for: 15m
        keep_firing_for: 3m
        labels:
          severity: warning
        annotations:
          summary: "Cache {{ $labels.cache_name }} cannot store some values."
          description: "They are too large, or the codec would alter them, so each read loads them again. The service's log names a key."

      # Audits are a small sample, so this counts over a long window, and has no "for".
      # One mismatch can be an edit whose Unset was still on its way, so it takes several, and a share of the audits.
      - alert: CacheServingWrongValues
        expr: |
          sum by (job, cache_name) (increase(cached_events_total{cache_event="mismatch"}[30m]))
            / sum by (job, cache_name) (increase(cached_events_total{cache_event="audit"}[30m])) > 0.001
          and sum by (job, cache_name) (increase(cached_events_total{cache_event="mismatch"}[30m])) >= 5
        keep_firing_for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Audits find wrong values in cache {{ $labels.cache_name }}."
          description: "Some writer may not remove what it changes. The service's log names keys: look for 'audit found a wrong value'."

      # A series begins with its first event, so increase misses a burst that is over by the first scrape.
      # The first half finds a count that is new or has changed. It reads ranges, which skip failed scrapes.
      # The second finds a restarted process that has lost just as many again: a good scrape lacked the series.
      # Its offset gives remote write time to deliver both series of a scrape.
      - alert: CacheRemovalsLost
        expr: |
          sum by (job, cache_name) (
            (last_over_time(cached_events_total{cache_event="dropped_repeat"}[15m])
              unless last_over_time(cached_events_total{cache_event="dropped_repeat"}[15m])
                == last_over_time(cached_events_total{cache_event="dropped_repeat"}[1d] offset 15m))
            or (cached_events_total{cache_event="dropped_repeat"}
              and count_over_time(cached_events_total{cache_event="dropped_repeat"}[14m] offset 1m)
                < on (job, instance) group_left () max by (job, instance) (sum_over_time(up[14m] offset 1m))))
        keep_firing_for: 3m
        labels:
          severity: critical
        annotations:
          summary: "Cache {{ $labels.cache_name }} gave up on some failed writes."
          description: "Older values may be served until they expire. Once the backend is back, invalidate or clear the cache."
