package main

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.yaml.in/yaml/v3"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
)

// liveThroughEverything makes a cache meet each kind of event.
func liveThroughEverything(t *testing.T, observer cached.Observer) {
	spy, origin, ctx := NewSpy(t), NewOrigin(t), t.Context()
	c := Open[string](t, "kittens", cached.Options{
		Backend: spy, Observer: observer, Near: cached.Near{MaxEntries: 10, For: time.Hour}, StandbyFor: time.Minute,
		FreshFor: time.Second, Expire: 2 * time.Second, StaleIfError: time.Hour, SoftTimeout: time.Millisecond,
		Hold: cached.Hold{Max: 1}, MaxLoads: 1,
	})
	ask := func(key string, produce cached.Producer[string]) *Call {
		defer synctest.Wait()
		return Ask(ctx, c, key, produce)
	}
	synctest.Wait()
	ask("tom", Value("v")).Returns(t, "v", cached.Loaded)
	ask("tom", Value("v")).Returns(t, "v", cached.Fresh)
	time.Sleep(time.Second)

	// One slow load fills both its key's queue and the room for loads.
	ask("tim", origin.Produce)
	ask("tim", origin.Produce)
	ask("tim", origin.Produce).Ends(t, cached.ErrHoldFull)
	ask("tom", Value("v")).Returns(t, "v", cached.Stale)
	origin.Next().Return("v")
	synctest.Wait()

	ask("tom", Failure(ErrOrigin)).Returns(t, "v", cached.Stale)
	time.Sleep(time.Minute)
	ask("tom", origin.Produce).Returns(t, "v", cached.Fallback)
	origin.Next().Return("v")
	synctest.Wait()

	require.Error(t, c.Set(ctx, "tom", "not UTF-8: \xff"))
	spy.PauseBefore(OpSet)
	require.ErrorIs(t, c.Set(ctx, "tom", "v", cached.Timeout(time.Millisecond)), cached.ErrTimeout)
	time.Sleep(time.Minute)

	spy.Fail(ErrBackend, OpGet, OpSet, OpDelete)
	spy.CutLinks()
	Until(t, "the server is skipped", func() bool {
		_, _, err := c.Get(ctx, "unused")
		return errors.Is(err, cached.ErrUnavailable)
	})
	ask("tam", Value("v")).Returns(t, "v", cached.Loaded)
	ask("tam", Value("v")).Returns(t, "v", cached.Fresh)

	ended, cancel := context.WithCancel(ctx)
	cancel()
	require.Error(t, c.UnsetMany(ended, Numbers(50_001)...))

	audited := Open[string](t, "puppies", cached.Options{URL: "memory://", Observer: observer, Audit: 1})
	Set(t, audited, "rex", "old")
	Serves(t, audited, "rex", Value("new"), "old", cached.Fresh)
	Ask(cached.Bypass(ctx), audited, "rex", Value("mine")).Ends(t, nil)

	small := Open[string](t, "toys", cached.Options{URL: "memory://?max_entries=1", Observer: observer})
	Set(t, small, "ball", "v")
	Set(t, small, "bone", "v")
	require.EqualValues(t, 1, small.Stats().Evictions)
	synctest.Wait()
}

// scrapeEverything returns the lines that Prometheus would read from such a cache.
func scrapeEverything(t *testing.T) (lines []string) {
	synctest.Test(t, func(t *testing.T) {
		observer, metrics, err := newTelemetry()
		require.NoError(t, err)
		liveThroughEverything(t, observer)
		response := httptest.NewRecorder()
		request := httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/metrics", nil)
		// Prometheus 3 takes names with dots, so only the exporter can turn those into underscores.
		request.Header.Set("Accept", "text/plain;version=0.0.4;escaping=allow-utf-8")
		metrics.ServeHTTP(response, request)
		require.Equal(t, http.StatusOK, response.Code, response.Body.String())
		lines = strings.Split(response.Body.String(), "\n")
	})
	return lines
}

// prometheusWords are the functions, keywords, labels and series that Prometheus itself provides.
var prometheusWords = strings.Fields(`rate increase histogram_quantile last_over_time count_over_time sum_over_time
	max by on group_left and or unless offset job instance up`)

func TestEveryKindOfEventAndAllThatTheAlertsNameIsExported(t *testing.T) {
	t.Parallel()
	lines := scrapeEverything(t)
	exported := func(metric, label string) {
		t.Helper()
		assert.True(t, slices.ContainsFunc(lines, func(line string) bool {
			return strings.HasPrefix(line, metric+"{") && (strings.Contains(line, "{"+label) || strings.Contains(line, ","+label))
		}), "no series of %s has %s", metric, label)
	}
	for kind := cached.EventFreshHit; kind.String() != "unknown"; kind++ {
		exported("cached_events_total", `cache_event="`+kind.String()+`"`)
	}
	exported("cached_mismatch_age_seconds_bucket", `le="86400"`)
	exported("cached_local_entries", `cache_name="toys"`)

	selector := regexp.MustCompile(`(\w+)\{(\w+)=~?"([\w|]+)"\}`)
	grouping := regexp.MustCompile(`sum by \(job, ([\w, ]+)\)`) // Prometheus adds job.
	for _, rule := range readRules(t) {
		groups := grouping.FindAllStringSubmatch(rule.Expr, -1)
		require.NotEmpty(t, groups, rule.Alert)
		for _, match := range selector.FindAllStringSubmatch(rule.Expr, -1) {
			metric, label, values := match[1], match[2], match[3]
			for value := range strings.SplitSeq(values, "|") {
				exported(metric, label+`="`+value+`"`)
			}
			for _, group := range groups {
				for label := range strings.SplitSeq(group[1], ", ") {
					exported(metric, label+"=")
				}
			}
		}
		for _, used := range regexp.MustCompile(`\$labels\.(\w+)`).FindAllStringSubmatch(rule.Annotations.Summary+rule.Annotations.Description, -1) {
			assert.Contains(t, strings.Split(groups[0][1], ", "), used[1], rule.Alert)
		}
		// Any other word would be a name that was not checked.
		rest := grouping.ReplaceAllString(selector.ReplaceAllString(rule.Expr, ""), "")
		assert.Subset(t, prometheusWords, regexp.MustCompile(`\b[a-zA-Z_]\w*`).FindAllString(rest, -1), rule.Alert)
	}
}

type rule struct {
	Alert, Expr, For string
	KeepFiringFor    string `yaml:"keep_firing_for"`
	Labels           struct{ Severity string }
	Annotations      struct{ Summary, Description string }
}

func readRules(t *testing.T) (rules []rule) {
	file, err := os.Open("alerts.yml")
	require.NoError(t, err)
	defer file.Close()
	var document struct {
		Groups []struct {
			Name  string
			Rules []rule
		}
	}
	decoder := yaml.NewDecoder(file)
	decoder.KnownFields(true)
	require.NoError(t, decoder.Decode(&document))
	for _, group := range document.Groups {
		rules = append(rules, group.Rules...)
	}
	require.NotEmpty(t, rules)
	return rules
}
