package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.yaml.in/yaml/v3"
)

// The parts of a file for promtool test rules.
type (
	object = map[string]any

	ruleTest struct {
		Name     string
		Interval string
		Series   []object `yaml:"input_series"`
		Queries  []object `yaml:"promql_expr_test"`
		Alerts   []object `yaml:"alert_rule_test"`
	}
)

// span is the time from its first minute to its second.
type span [2]float64

// story is what happens to one cache, and what Prometheus scrapes of it.
type story struct {
	every  time.Duration      // between scrapes
	until  float64            // the last minute
	events map[string][]burst // by kind; "slow_load" is a load of 5 seconds
	failed []span             // scrapes
	boot   float64            // the minute of a restart, if any
}

// burst is a steady rate of events, in each second of a span.
type burst struct {
	span
	rate float64
}

func newStory(every time.Duration, until float64) *story {
	always := span{0, until}
	return &story{every: every, until: until, events: map[string][]burst{
		"fresh_hit": {{always, 100}}, "stale_hit": {{always, 5}}, "miss": {{always, 2}},
		"load": {{always, 2}}, "refresh": {{always, 1}}, "shared_wait": {{always, 5}},
	}}
}

func (s *story) add(kind string, when span, rate float64) *story {
	s.events[kind] = append(s.events[kind], burst{when, rate})
	return s
}

// count returns the events of some kinds that the process has counted by a minute.
func (s *story) count(minute float64, kinds ...string) (n float64) {
	since := 0.0
	if minute >= s.boot {
		since = s.boot
	}
	for _, kind := range kinds {
		for _, b := range s.events[kind] {
			n += max(0, min(minute, b.span[1])-max(since, b.span[0])) * 60 * b.rate
		}
	}
	return n
}

// series scrapes value. As in Prometheus, a series that has gone or could not be scraped is marked stale once.
func (s *story) series(name string, value func(minute float64, up bool) (float64, bool)) object {
	var values []string
	gap := "_"
	for minute := 0.0; minute <= s.until; minute += s.every.Minutes() {
		up := !slices.ContainsFunc(s.failed, func(f span) bool { return f[0] <= minute && minute < f[1] })
		if v, exists := value(minute, up); exists {
			values = append(values, fmt.Sprintf("%.0f", v))
			gap = "stale"
		} else {
			values = append(values, gap)
			gap = "_"
		}
	}
	return object{"series": name, "values": strings.Join(values, " ")}
}

// test returns a test of the story that has no checks yet.
func (s *story) test(name string) *ruleTest {
	const target = `job="shop", instance="a"`
	test := &ruleTest{Name: fmt.Sprintf("%s, scraped every %s", name, s.every), Interval: seconds(s.every.Minutes())}
	counter := func(metric, labels string, kinds ...string) {
		name := fmt.Sprintf(`%s{%s, cache_name="kittens", %s}`, metric, target, labels)
		test.Series = append(test.Series, s.series(name, func(minute float64, up bool) (float64, bool) {
			n := s.count(minute, kinds...)
			return n, up && n > 0 // A series appears with its first event.
		}))
	}
	for kind := range s.events {
		if kind != "load" && kind != "slow_load" {
			counter("cached_events_total", `cache_event="`+kind+`"`, kind)
		}
	}
	counter("cached_events_total", `cache_event="load"`, "load", "slow_load")
	const buckets = "cached_event_duration_seconds_bucket"
	counter(buckets, `cache_event="load", le="1"`, "load")
	counter(buckets, `cache_event="load", le="2.5"`, "load")
	counter(buckets, `cache_event="load", le="10"`, "load", "slow_load")
	counter(buckets, `cache_event="load", le="+Inf"`, "load", "slow_load")
	test.Series = append(test.Series, s.series("up{"+target+"}", func(_ float64, up bool) (float64, bool) {
		if up {
			return 1, true
		}
		return 0, true
	}))
	return test
}

func (test *ruleTest) query(minute float64, expr string, want ...object) *ruleTest {
	test.Queries = append(test.Queries, object{"expr": expr, "eval_time": seconds(minute), "exp_samples": want})
	return test
}

// silent checks that no alert fires at any time in a span.
func (test *ruleTest) silent(when span) *ruleTest {
	return test.query(when[1], fmt.Sprintf(`count_over_time(ALERTS{alertstate="firing"}[%s])`, seconds(when[1]-when[0])))
}

// firing checks that an alert, and no other, fires in a span, and at each minute of it.
func (test *ruleTest) firing(alert string, when span) *ruleTest {
	for minute := when[0]; minute <= when[1]; minute++ {
		test.query(minute, `count by (alertname) (ALERTS{alertstate="firing"})`,
			object{"labels": `{alertname="` + alert + `"}`, "value": 1})
	}
	return test
}

// says checks the labels and the text of a firing alert. One that shows its value must be at 90%.
func (test *ruleTest) says(r rule, minute float64, kind string) *ruleTest {
	fill := strings.NewReplacer("{{ $labels.cache_name }}", "kittens", "{{ $labels.cache_event }}", kind,
		"{{ $value | humanizePercentage }}", "90%")
	labels := object{"job": "shop", "cache_name": "kittens", "severity": r.Labels.Severity}
	if strings.Contains(r.Annotations.Summary, "cache_event") {
		labels["cache_event"] = kind
	}
	text := object{"summary": fill.Replace(r.Annotations.Summary), "description": r.Annotations.Description}
	test.Alerts = append(test.Alerts, object{
		"alertname": r.Alert, "eval_time": seconds(minute),
		"exp_alerts": []object{{"exp_labels": labels, "exp_annotations": text}},
	})
	return test
}

func seconds(minutes float64) string { return fmt.Sprintf("%.0fs", minutes*60) }

// promtool runs the tests that build returns, for a quick scrape and for the slowest that the rules allow.
func promtool(t *testing.T, build func(every time.Duration) []*ruleTest) {
	t.Helper()
	if _, err := exec.LookPath("promtool"); err != nil {
		const message = "no promtool, so the alerts are not tested: install Prometheus (in Debian, the package prometheus)"
		if os.Getenv("CI") != "" {
			t.Fatal(message)
		}
		t.Skip(message)
	}
	rules, err := filepath.Abs("alerts.yml")
	require.NoError(t, err)
	for _, every := range []time.Duration{15 * time.Second, time.Minute} {
		tests := build(every)
		for _, test := range tests {
			for _, query := range test.Queries { // promtool's report has the query, but not the test's name.
				query["expr"] = fmt.Sprintf("%s # %s", query["expr"], test.Name)
			}
		}
		text, err := yaml.Marshal(object{
			"rule_files": []string{rules}, "evaluation_interval": seconds(every.Minutes()), "tests": tests,
		})
		require.NoError(t, err)
		file := filepath.Join(t.TempDir(), "tests.yml")
		require.NoError(t, os.WriteFile(file, text, 0o600))
		output, err := exec.CommandContext(t.Context(), "promtool", "test", "rules", file).CombinedOutput()
		require.NoError(t, err, "%s", output)
	}
}
