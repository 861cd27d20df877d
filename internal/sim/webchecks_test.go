package sim

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/cached/cached"
	"github.com/cached/cached/internal/history"
	"github.com/cached/cached/internal/journal"
)

// settle lets the faults end. Then a public page must become a hit through each face, and no journal may hold a key.
func (w *web) settle() {
	w.settling.Store(true)
	time.Sleep(max(w.faults.end()-w.now(), 0) + sweptWithin + time.Second)
	open := w.nodes
	if w.habits.EarlyClose {
		open = open[1:]
	}
	for _, n := range open {
		_ = n.cache.SetMode(cached.ModeOn) // It is valid.
		if w.backend != noBackend && (!w.comesToHit(n, true) || !w.comesToHit(n, false)) {
			w.report(progress, "a page never became a hit", "/public", w.now(), "on instance %d: %+v", n.id, n.cache.Stats())
		}
	}
	time.Sleep(watchedFor + time.Second)
	for _, n := range open {
		core := reflect.ValueOf(n.cache).Elem().FieldByName("entries").Elem().FieldByName("core")
		if keys, _ := (*journal.Journal)(core.FieldByName("journal").UnsafePointer()).Len(); keys > 0 {
			w.report(leftovers, "a journal still has entries", "", w.now(), "%d keys on instance %d", keys, n.id)
		}
	}
}

func (w *web) comesToHit(n *webNode, served bool) bool {
	ctx := context.Background()
	for range 4 {
		v := &visit{by: n.id, method: http.MethodGet, path: "/public", served: served, language: "l0"}
		r := httptest.NewRequestWithContext(ctx, v.method, siteURL+v.path, nil)
		r.Header.Set("Accept-Language", v.language)
		w.send(ctx, n, v, r)
		if strings.Contains(v.header.Get("Cache-Status"), "; hit") {
			return true
		}
		time.Sleep(40 * ms)
	}
	return false
}

func (w *web) check() {
	for id, v := range w.visits {
		fail := func(c check, kind string) {
			w.reportFrom(v.Begin-2*time.Second, c, kind, v.path, min(v.End, v.Begin+patience), "%v on instance %d: %v", v.Span, v.by, v)
		}
		if v.End > w.dueOf(v) {
			fail(progress, "a call outlasted its bound")
		}
		if v.End == history.Never {
			continue
		}
		if !w.explainsVisit(v) {
			fail(progress, "a call failed, and nothing explains it")
		}
		version, err := strconv.Atoi(strings.Trim(v.header.Get("Etag"), `"`))
		if err != nil || v.err != nil {
			continue
		}
		if cookie := v.header.Get("Set-Cookie"); !v.hasBodyOf(version) || (cookie != "" && cookie != fmt.Sprint("visit=", id)) {
			fail(safety, "a user got a response that is not theirs")
		}
		for _, removal := range w.visits {
			if removal.path == v.path && removal.removes > version && removal.End < v.Begin && !w.mayMiss(v, removal) {
				fail(safety, "a response is older than a finished "+removal.method)
			}
		}
	}
	if n := w.openBodies.Load(); n != 0 {
		w.report(leftovers, "a body from the origin was never closed", "", 0, "%d of them", n)
	}
}

func (v *visit) hasBodyOf(version int) bool {
	want := pageText(v.path, v.language, v.user, version)
	switch {
	case v.status == http.StatusNotModified, v.method == http.MethodHead:
		want = ""
	case v.status == http.StatusPartialContent:
		want = want[2:10]
	}
	return v.body == want
}

// mayMiss reports whether v may be answered as if another instance had not made a removal.
// It takes a fault of one server for a fault of all.
func (w *web) mayMiss(v, removal *visit) bool {
	run := w.pageRuns[must(strconv.Atoi(v.header.Get("X-Run")))]
	joined := v.Begin <= run.End+w.trips(loadTrips, v.by, run.End)
	if v.by == removal.by {
		return w.closedAt(v.by) <= removal.End && joined
	}
	// Nothing ties a fill to its groups until it ends, and ModeOff asks no server.
	if w.backend.apart() || (joined && (removal.method == "InvalidateTags" || w.Switching)) {
		return true
	}
	outages := w.faults.of(v.by).lasting(func(fault) time.Duration { return noticedWithin + w.opts.StandbyFor })
	if w.opts.StandbyFor > 0 && outages.during(v.Begin, v.End).exist() {
		return true
	}
	landed := removal.End
	if own := w.faults.of(removal.by); own.during(removal.Begin-noticedWithin, removal.End).exist() {
		landed = own.calmFor(repeatedWithin, removal.End)
	}
	if w.closedAt(removal.by) <= landed {
		return true
	}
	switch {
	case w.opts.Near.MaxEntries == 0 || !w.backend.remote():
		return v.Begin <= landed
	case w.backend == likeRedis && !w.faults.ofNetwork().during(removal.Begin-relinkedWithin, landed+latency).exist():
		return v.Begin <= landed+latency
	}
	return v.Begin <= landed+w.trips(1, v.by, landed)+cmp.Or(w.opts.Near.For, 10*time.Second)
}

// dueOf returns when v must have ended. A request may wait for the fills of other variants before its own.
func (w *web) dueOf(v *visit) time.Duration {
	trip := w.tripOf(&call{Span: v.Span, by: v.by})
	switch {
	case v.removes > 0 || v.method == "MarkTagsStale":
		return v.Begin + writeTrips*trip + 2*ms
	case v.deadline > 0 && v.served: // Its handler goes on for those who wait.
		return v.deadline + slowestPage + loadTrips*trip
	case v.deadline > 0:
		return v.deadline
	}
	page := 20 * ms
	if w.habits.Slowness {
		page = slowestPage
	}
	return v.Begin + 4*(w.opts.Lease+page+(readTrips+loadTrips)*trip)
}

func (w *web) explainsVisit(v *visit) bool {
	left := v.deadline > 0 && v.deadline <= v.End
	faulty := w.faults.of(v.by).during(v.Begin-noticedWithin, v.End).exist()
	timedOut := w.opts.LoadTimeout > 0 && (w.habits.Slowness || w.faults.exist())
	switch {
	case left, v.err == nil && v.status < http.StatusBadRequest, w.closedAt(v.by) <= v.End:
		return true
	case v.method == "MarkTagsStale" && errors.Is(v.err, errors.ErrUnsupported):
		return w.backend == bareServers
	case v.method == "Purge", v.method == "InvalidateTags", v.method == "MarkTagsStale":
		return faulty
	case v.status == http.StatusServiceUnavailable, errors.Is(v.err, cached.ErrHoldFull):
		return w.opts.Hold.Max != 0
	case v.status == http.StatusGatewayTimeout, errors.Is(v.err, cached.ErrTimeout):
		return timedOut
	case v.status == http.StatusInternalServerError, errors.Is(v.err, errOrigin):
		return w.habits.Failures || timedOut
	}
	return false
}

func (v *visit) String() string {
	return fmt.Sprintf("%s by %s in %s, Middleware %t, removes below %d: %d %.40q, run %s, %s, %v",
		v.method, v.user, v.language, v.served, v.removes, v.status, v.body,
		v.header.Get("X-Run"), v.header.Get("Cache-Status"), v.err)
}

func (w *web) visitsOf(path string) (events []event) {
	for _, v := range slices.Clone(w.visits) {
		if v.path == path {
			events = append(events, event{v.Span, v.by, v.String()})
		}
	}
	return events
}
