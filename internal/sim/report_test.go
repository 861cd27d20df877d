package sim

import (
	"cmp"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/cached/cached/internal/history"
)

type check string

const (
	safety    check = "safety"
	progress  check = "progress"
	economy   check = "economy"
	leftovers check = "leftovers"
)

// finding is one failure of a check.
type finding struct {
	kind   string // the same for all findings that are alike
	key    string // if it is about one
	during history.Span
	detail string
}

func (w *world) report(c check, kind, key string, at time.Duration, format string, args ...any) {
	w.reportFrom(at-time.Second, c, kind, key, at, format, args...)
}

// reportFrom is report for a finding whose story begins at a known time.
func (w *world) reportFrom(
	from time.Duration, c check, kind, key string, at time.Duration, format string, args ...any,
) {
	f := finding{kind: string(c) + ": " + kind, key: key, detail: fmt.Sprintf(format, args...)}
	f.during = history.Span{Begin: from, End: at}
	w.update(func() { w.found = append(w.found, f) })
}

// describe tells a finding, its scenario, and what happened to its key.
func (w *world) describe(test string, f finding, lines int) string {
	var b strings.Builder
	fmt.Fprintf(&b, "seed %d: %s\n%s\n", w.seed, f.kind, f.detail)
	fmt.Fprintf(&b, "again: go test ./internal/sim -run %s -sim.seed %d\n", test, w.seed)
	fmt.Fprintf(&b, "%d instances, %s, %d servers; key %q and tags %v are on %v\n",
		w.instances, w.backend, w.servers, f.key, w.allTags(), w.serversOf(f.key, w.allTags()))
	fmt.Fprintf(&b, "options: %s\nhabits: %s\n", fieldsThatAreSet(w.opts), fieldsThatAreSet(w.habits))
	if w.shape != nil {
		fmt.Fprintf(&b, "shape: %+v\n", w.shape)
	}
	if w.deployed > 0 {
		fmt.Fprintf(&b, "instances below %d have Version %q\n", w.deployed, nextVersion)
	}
	for _, fault := range w.faults {
		fmt.Fprintf(&b, "fault: %v\n", fault)
	}
	events := w.narrate(f.key)
	window := history.Span{Begin: f.during.Begin - 200*ms, End: f.during.End}
	events = slices.DeleteFunc(events, func(e event) bool { return !e.Overlaps(window) })
	slices.SortStableFunc(events, func(a, b event) int { return cmp.Compare(a.Begin, b.Begin) })
	if skipped := len(events) - lines; skipped > 0 {
		gap := event{Span: events[lines/3].Span, by: every, text: fmt.Sprintf("… %d more: see -sim.lines", skipped)}
		events = slices.Replace(events, lines/3, lines/3+skipped, gap)
	}
	for _, e := range events {
		fmt.Fprintf(&b, "%10.4f %10.4f  #%d %s\n", e.Begin.Seconds(), min(e.End, time.Hour).Seconds(), e.by, e.text)
	}
	return b.String()
}

func fieldsThatAreSet(value any) string {
	var words []string
	for field, v := range reflect.ValueOf(value).Fields() {
		switch {
		case v.IsZero():
		case v.Kind() == reflect.Bool, v.Kind() == reflect.Pointer, field.Name == "Observer":
			words = append(words, field.Name)
		default:
			words = append(words, fmt.Sprintf("%s=%+v", field.Name, v))
		}
	}
	return strings.Join(words, " ")
}

// event is one line of a key's history.
type event struct {
	history.Span
	by   int
	text string
}

func (w *world) eventsOf(key string) []event {
	var events []event
	for _, c := range w.calls {
		ofKey := c.role != manages && slices.Contains(c.keys, key)
		closes := c.method == closeCache.method || c.method == shutdown.method
		if ofKey || c.tagged || c.method == "Cache.Clear" || closes {
			events = append(events, event{c.Span, c.by, w.describeCall(c, key)})
		}
	}
	for _, r := range w.runs {
		if slices.Contains(r.keys, key) {
			events = append(events, event{r.Span, r.by, describeRun(r.of(key), key)})
		}
	}
	for _, l := range w.cluster.landings {
		if l.key != entryKey(key) && !strings.HasPrefix(l.key, ":") {
			continue
		}
		events = append(events, l.event())
	}
	return events
}

func (l landing) event() event {
	text := fmt.Sprintf("    server: %s = %s", l.key, l.content.text)
	if l.swap {
		text += ", by swap"
	}
	if l.abandoned {
		text += fmt.Sprintf(", abandoned, sent at %.4f", l.sent.Seconds())
	}
	return event{history.Span{Begin: l.at, End: l.at}, l.by, text}
}

func (w *world) describeCall(c *call, key string) string {
	text := fmt.Sprint(strings.TrimPrefix(c.method, "Cache."), c.keys)
	if len(c.opts) > 0 {
		text += " {" + w.describeOptions(c) + "}"
	}
	if c.nested {
		text += " nested"
	}
	for _, r := range w.reads {
		if r.Span == c.Span && r.By == c.by && r.Key == key && r.Source != history.Previous {
			text += " -> " + cmp.Or(r.Value, "not found")
		}
	}
	for _, v := range w.values {
		if !v.Loaded && v.End == c.End && v.By == c.by && v.Key == key {
			text += " <- " + v.ID
		}
	}
	if c.source != 0 {
		text += " " + c.source.String()
	}
	if c.err != nil {
		text += fmt.Sprintf(" error: %.70v", c.err)
	}
	return text
}

// describeOptions leaves out the settings that are the same as the cache's.
func (w *world) describeOptions(c *call) string {
	defaults := strings.Fields(fieldsThatAreSet(w.opts))
	words := strings.Fields(fieldsThatAreSet(c.settings))
	words = slices.DeleteFunc(words, func(word string) bool { return slices.Contains(defaults, word) })
	return strings.Join(words, " ") + c.lifetime.String()
}

func (l lifetime) String() string {
	var text string
	if l.expireAt > 0 {
		text += fmt.Sprintf(", until %.4f", l.expireAt.Seconds())
	}
	if l.staleIfError != nil {
		text += fmt.Sprintf(", kept %v", *l.staleIfError)
	}
	return text
}

func describeRun(r *run, key string) string {
	text := fmt.Sprintf("  producer%v asked at %.4f: %s", r.keys, r.asked.Seconds(), r.outcome)
	if v := r.values[key]; v != nil {
		text += fmt.Sprintf(" %s, tags %v+%v, fresh %v, expire %v", v.ID, v.Tags, v.ProducerTags, v.FreshFor, v.Expire)
		text += lifetime{v.ExpireAt, v.StaleIfError}.String()
		if v.NotFound {
			text += ", not found"
		}
	}
	if r.noStore {
		text += ", NoStore"
	}
	if r.refresh {
		text += ", a refresh"
	}
	return text
}
