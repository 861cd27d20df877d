package main

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// These alerts count events, and have tests of their own.
const (
	removalsLost = "CacheRemovalsLost"
	wrongValues  = "CacheServingWrongValues"
)

// fault is a rate of events that is to fire an alert after some minutes, and a lower one that never is.
type fault struct {
	kind           string
	rate, harmless float64
	after          float64
	beside         string // a kind of which a few events come with it
}

var faults = map[string][]fault{
	"CacheBackendFailing":       {{kind: "backend_error", rate: 100, harmless: 5, after: 5}},
	"CacheOnStandby":            {{kind: "standby_hit", rate: 100, after: 5, beside: "backend_error"}},
	"CacheBackendSlow":          {{kind: "timeout", rate: 100, harmless: 1, after: 10}},
	"CacheLoadsFailing":         {{kind: "load_error", rate: 2.7, harmless: 0.2, after: 5}},
	"CacheLoadsSlow":            {{kind: "slow_load", rate: 2, harmless: 0.008, after: 15}},
	"CacheServingExpiredValues": {{kind: "fallback", rate: 1, after: 10}},
	"CacheSheddingLoad":         {{kind: "refusal", rate: 1, after: 10}, {kind: "skipped_load", rate: 1, after: 10}},
	"CacheMostlyMissing":        {{kind: "miss", rate: 943, harmless: 90, after: 30}},
	"CacheValuesRefused":        {{kind: "refused_value", rate: 1, after: 15}},
}

func (f fault) story(every time.Duration, rate float64, when ...span) *story {
	s := newStory(every, when[len(when)-1][1]+20)
	for _, span := range when {
		s.add(f.kind, span, rate)
		if f.beside != "" {
			s.add(f.beside, span, 1)
		}
	}
	return s
}

func TestAnAlertFiresForALastingFaultAndNoOther(t *testing.T) {
	t.Parallel()
	for _, rule := range readRules(t) {
		if rule.Alert == removalsLost || rule.Alert == wrongValues {
			continue
		}
		t.Run(rule.Alert, func(t *testing.T) {
			t.Parallel()
			require.NotEmpty(t, faults[rule.Alert], "the alert has no test")
			promtool(t, func(every time.Duration) (tests []*ruleTest) {
				for _, f := range faults[rule.Alert] {
					tests = slices.Concat(tests, f.tests(rule, every))
				}
				return tests
			})
		})
	}
}

func (f fault) tests(r rule, every time.Duration) []*ruleTest {
	const start = 5
	due := start + f.after
	lasting := span{start, due + 10}
	silent := func(name string, rate float64, when ...span) *ruleTest {
		s := f.story(every, rate, when...)
		return s.test(name).silent(span{0, s.until})
	}
	fires := func(test *ruleTest) *ruleTest {
		return test.silent(span{0, due}).firing(r.Alert, span{due + 2, lasting[1]}).silent(span{lasting[1] + 5.1, lasting[1] + 20})
	}
	unseen := f.story(every, f.rate, lasting)
	unseen.failed = []span{{due + 4, due + 5}}
	return []*ruleTest{
		fires(f.story(every, f.rate, lasting).test("a lasting fault")).says(r, due+5, f.kind),
		fires(unseen.test("a scrape fails while it fires")),
		silent("below the threshold", f.harmless, lasting),
		silent("a fault of two minutes", f.rate, span{start + 0.1, start + 2.1}),
		silent("a fault that ends two minutes early", f.rate, span{start, due - 2}),
		silent("short faults, minutes apart", f.rate, span{5, 6}, span{9, 10}, span{13, 14}, span{17, 18}, span{21, 22}),
	}
}

func TestAHealthyOrIdleCacheFiresNothing(t *testing.T) {
	t.Parallel()
	promtool(t, func(every time.Duration) []*ruleTest {
		restarted, idle, quiet := newStory(every, 45), newStory(every, 45), newStory(every, 45)
		restarted.boot = 10
		restarted.failed = []span{{9, 11}}
		idle.events = map[string][]burst{"miss": {{span{0, 1}, 10}}, "load": {{span{0, 1}, 10}}}
		quiet.events = map[string][]burst{"miss": {{span{0, 45}, 0.5}}}
		return []*ruleTest{
			restarted.test("restarted").silent(span{0, 45}),
			idle.test("idle").silent(span{0, 45}),
			quiet.test("a few reads, which all miss").silent(span{0, 45}),
		}
	})
}

func TestACacheThatNeverHitsIsMostlyMissing(t *testing.T) {
	t.Parallel()
	promtool(t, func(every time.Duration) []*ruleTest {
		s := newStory(every, 40)
		s.events = map[string][]burst{"miss": {{span{0, 40}, 5}}}
		return []*ruleTest{s.test("no series of hits").firing("CacheMostlyMissing", span{33, 40})}
	})
}

func TestStandbyHitsAloneFireOnlyOnceTheyOutlastStandbyFor(t *testing.T) {
	t.Parallel()
	promtool(t, func(every time.Duration) []*ruleTest {
		outage := func(hitsUntil float64) *story {
			return newStory(every, 45).add("backend_error", span{5, 7}, 1).add("standby_hit", span{5, hitsUntil}, 100)
		}
		return []*ruleTest{
			outage(7 + 15).test("the server is back, empty").silent(span{0, 45}),
			outage(45).test("the server stays down").firing("CacheOnStandby", span{27, 45}),
		}
	})
}

func ruleOf(t *testing.T, alert string) rule {
	rules := readRules(t)
	return rules[slices.IndexFunc(rules, func(r rule) bool { return r.Alert == alert })]
}

func TestWrongValuesFireOnlyWhenSeveralAndAShareOfTheAudits(t *testing.T) {
	t.Parallel()
	r := ruleOf(t, wrongValues)
	promtool(t, func(every time.Duration) []*ruleTest {
		// audited has a mismatch just before each of the minutes.
		audited := func(rate float64, minutes ...float64) *story {
			s := newStory(every, 90).add("audit", span{0, 90}, rate)
			for _, minute := range minutes {
				s.add("mismatch", span{minute - 0.125, minute}, 1/7.5)
			}
			return s
		}
		often := []float64{5, 8, 11, 14, 17, 20, 23, 26, 29, 32, 35, 38}
		fires := func(test *ruleTest) *ruleTest {
			return test.silent(span{0, 16}).firing(wrongValues, span{21, 55}).silent(span{68, 90})
		}
		unseen := audited(1, often...)
		unseen.failed = []span{{30, 33}}
		return []*ruleTest{
			fires(audited(1, often...).test("one every three minutes")).says(r, 30, ""),
			fires(unseen.test("scrapes fail while it fires")),
			audited(1).test("no mismatch").silent(span{0, 90}),
			audited(0.01, 5).test("one among few audits").silent(span{0, 90}),
			audited(1, 5, 6, 7, 50, 70).test("a few").silent(span{0, 90}),
			audited(100, often...).test("a tiny share of many audits").silent(span{0, 90}),
		}
	})
}

func TestEachLossOfRemovalsFiresOnce(t *testing.T) {
	t.Parallel()
	r := ruleOf(t, removalsLost)
	promtool(t, func(every time.Duration) []*ruleTest {
		// lose tells of a burst that is over by the scrape at each of the minutes.
		lose := func(boot float64, failed []span, minutes ...float64) *story {
			s := newStory(every, 90)
			s.boot, s.failed = boot, failed
			for _, minute := range minutes {
				s.add("dropped_repeat", span{minute - 0.125, minute}, 2)
			}
			return s
		}
		first := func(name string, s *story, next float64) *ruleTest {
			return s.test(name).silent(span{0, 4.9}).firing(removalsLost, span{5, 20}).silent(span{24, next - 0.1})
		}
		again := func(name string, s *story) *ruleTest {
			return first(name, s, 50).firing(removalsLost, span{51, 60}).silent(span{69, 90})
		}
		return []*ruleTest{
			first("one loss", lose(0, nil, 5), 90).says(r, 10, ""),
			first("a scrape fails while it fires", lose(0, []span{{10, 11}}, 5), 90),
			first("a scrape fails later", lose(0, []span{{30, 30.1}}, 5), 90),
			first("scrapes fail for half an hour", lose(0, []span{{30, 60}}, 5), 90),
			first("a restart while it fires", lose(7, nil, 5), 90),
			first("a restart later", lose(30, []span{{29, 31}}, 5), 90),
			again("a second loss", lose(0, nil, 5, 50)),
			again("a second loss while scrapes fail", lose(0, []span{{28, 50}}, 5, 30)),
			again("as many again, long after a restart", lose(25, nil, 5, 50)),
			again("as many again, just after a restart", lose(48, nil, 5, 50)),
		}
	})
}
