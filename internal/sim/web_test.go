package sim

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cached/cached"
	"github.com/cached/cached/cachedhttp"
	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/history"
)

func TestWeb(t *testing.T) { explore(t, 12, newWeb) }

const (
	siteURL = "http://site.test"
	// slowestPage bounds a run of the site's handler.
	slowestPage = 700 * ms
)

// webPage is how the site answers for a path.
type webPage struct {
	control  string
	personal bool // it shows who has asked
	padding  int
}

var webPages = map[string]webPage{
	"/public":  {control: "public, max-age=3600"},
	"/brief":   {control: "public, max-age=1, stale-while-revalidate=2, stale-if-error=60"},
	"/large":   {control: "s-maxage=3600", padding: largestValue},
	"/checked": {control: "no-cache", personal: true},
	"/plain":   {control: "max-age=2, stale-while-revalidate=60", personal: true},
	"/unnamed": {personal: true},
	"/private": {control: "private, max-age=3600", personal: true},
	"/login":   {control: "public, max-age=3600", personal: true}, // It sets a cookie.
}

// webShape is what a seed of TestWeb picks, beside the options.
type webShape struct {
	Paths     []string
	Languages int
	Rules     cachedhttp.Rules // Private is for the transport alone
	Switching bool             // instances change their mode
}

// web is a fleet whose instances each serve one site through Middleware, and fetch it through Transport.
type web struct {
	*world
	webShape
	nodes      []*webNode
	openBodies atomic.Int64

	// The record's lock guards these.
	versions map[string]int // by path
	visits   []*visit
	pageRuns []*history.Span
}

// webNode is one instance.
type webNode struct {
	id        int
	cache     *cachedhttp.Cache
	handler   http.Handler
	transport http.RoundTripper
}

// visit is a request, or a call that removes. Its End is Never while it runs.
type visit struct {
	history.Span
	by             int
	method, path   string
	served         bool // by Middleware
	user, language string
	deadline       time.Duration
	removes        int // the versions below this one

	status int
	header http.Header
	body   string
	err    error
}

func newWeb(seed uint64) (*world, story) {
	d := newDice(seed, 0, 0, "web")
	s := newScenario(seed)
	s.instances, s.deployed, s.tags = 3, 0, nil
	if s.faults.exist() {
		s.faults = pickFaults(d, s)
	}
	s.habits = habits{Impatience: d.oneIn(2), EarlyClose: d.oneIn(6), Slowness: d.oneIn(2), Failures: d.oneIn(2)}
	s.opts.Group = pick(d, "", "site")
	shape := webShape{Languages: pick(d, 1, 2, 5), Switching: d.oneIn(6), Rules: cachedhttp.Rules{
		FreshFor:      pick(d, 0, time.Second, time.Hour),
		MaxBody:       pick(d, 0, 1000),
		Private:       d.oneIn(2),
		IgnoreHeaders: pick(d, nil, []string{"X-Noise"}),
		IgnoreCookies: pick(d, nil, []string{"_ga*"}),
		IgnoreParams:  pick(d, nil, []string{"utm_*"}),
	}}
	shape.Paths = []string{
		pick(d, "/public", "/public", "/brief", "/large"),
		pick(d, "/checked", "/plain", "/plain", "/unnamed", "/private", "/login"),
	}
	s.shape = shape
	w := &web{world: newWorld(s), webShape: shape, versions: map[string]int{}}
	w.narrate = w.visitsOf
	return w.world, w
}

func (w *web) run() {
	defer w.closeBackend()
	w.scheduleRestarts()
	shared := w.Rules
	shared.Private = false
	for id := range w.instances {
		c := must(cachedhttp.New(cacheName, w.optionsOf(id)))
		w.nodes = append(w.nodes, &webNode{id, c, c.Middleware(shared)(w), c.Transport(w, w.Rules)})
	}
	var actors sync.WaitGroup
	for actor := range 3 * w.instances {
		actors.Go(func() {
			for d := newDice(w.seed, actor, 0, "visitor"); w.now() < w.length; {
				time.Sleep(d.between(1, pick(d, 5*ms, 2*w.pause, 2*w.pause)))
				w.act(d, w.nodes[actor%w.instances])
			}
		})
	}
	if w.habits.EarlyClose {
		d := newDice(w.seed, 0, 0, "close")
		actors.Go(func() {
			time.Sleep(d.between(0, w.length))
			w.update(func() { w.closed[0] = w.now() })
			_ = w.nodes[0].cache.Close() // It fails if a removal is still pending, which the checks allow for.
		})
	}
	if endWithin(&actors, w.length+patience) {
		w.settle()
	}
	for _, n := range w.nodes {
		_ = n.cache.Close() // The servers are healthy.
	}
	w.awaitProducers()
}

func (w *web) act(d dice, n *webNode) {
	v := &visit{by: n.id, method: http.MethodGet, path: pick(d, w.Paths...), served: d.oneIn(2)}
	ctx := context.Background()
	switch d.IntN(40) {
	case 0:
		v.method = "Purge"
		w.during(v, func(int) { v.err = n.cache.Purge(ctx, siteURL+w.edit(v)) })
	case 1:
		v.method = "InvalidateTags"
		w.during(v, func(int) { v.err = n.cache.InvalidateTags(ctx, w.edit(v)) })
	case 2:
		v.method = "MarkTagsStale"
		w.during(v, func(int) { v.err = n.cache.MarkTagsStale(ctx, v.path) })
	case 3:
		v.method = pick(d, http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete)
		w.send(ctx, n, v, httptest.NewRequestWithContext(ctx, v.method, siteURL+v.path, nil))
	case 4:
		if w.Switching {
			_ = n.cache.SetMode(pick(d, cached.ModeOn, cached.ModeShadow, cached.ModeOff)) // Each is valid.
		}
	default:
		ctx, cancel := w.pickContext(d)
		defer cancel()
		w.send(ctx, n, v, w.pickRequest(ctx, d, v))
	}
}

// edit changes the page of v, and returns its path, which is also its group.
func (w *web) edit(v *visit) string {
	w.update(func() {
		w.versions[v.path]++
		v.removes = w.versions[v.path]
	})
	return v.path
}

// identities are the headers by which the site knows a user.
var identities = []string{"Cookie", "Authorization", "X-Api-Key", "X-Forwarded-Host"}

func (w *web) pickRequest(ctx context.Context, d dice, v *visit) *http.Request {
	if d.oneIn(10) {
		v.method = pick(d, http.MethodHead, http.MethodHead, http.MethodOptions)
	}
	noise, query := strconv.Itoa(d.IntN(100)), ""
	if w.Rules.IgnoreParams != nil && d.oneIn(2) {
		query = "?utm_source=" + noise
	}
	r := httptest.NewRequestWithContext(ctx, v.method, siteURL+v.path+query, nil)
	v.language = fmt.Sprint("l", d.IntN(w.Languages))
	r.Header.Set("Accept-Language", v.language)
	if !d.oneIn(3) {
		r.Header.Set(identities[(int(w.seed%4)+d.IntN(2))%4], pick(d, "ann", "bob"))
	}
	v.user = userOf(r)
	if w.Rules.IgnoreHeaders != nil {
		r.Header.Set("X-Noise", noise)
	}
	if w.Rules.IgnoreCookies != nil {
		r.Header.Add("Cookie", "_ga="+noise)
	}
	switch d.IntN(20) {
	case 0, 1:
		r.Header.Set("Range", "bytes=2-9")
	case 2, 3:
		r.Header.Set("If-None-Match", fmt.Sprintf(`"%d"`, d.IntN(4)))
	case 4:
		r.Header.Set("Cache-Control", pick(d, "no-cache", "max-age=0", "max-stale", "no-store"))
	}
	return r
}

func userOf(r *http.Request) string {
	for _, name := range identities {
		if value := r.Header.Get(name); value != "" {
			return name + ":" + value
		}
	}
	return "nobody"
}

// during records v around do, which gets its number.
func (w *web) during(v *visit, do func(id int)) {
	var id int
	w.update(func() {
		v.Span = history.Span{Begin: w.now(), End: history.Never}
		id = len(w.visits)
		w.visits = append(w.visits, v)
	})
	do(id)
	w.update(func() { v.End = w.now() })
}

func (w *web) send(ctx context.Context, n *webNode, v *visit, r *http.Request) {
	if deadline, ok := ctx.Deadline(); ok {
		v.deadline = deadline.Sub(w.start)
	}
	w.during(v, func(id int) {
		r.Header.Set("X-Request-Id", strconv.Itoa(id))
		if v.served {
			recorder := httptest.NewRecorder()
			n.handler.ServeHTTP(recorder, r)
			v.status, v.header, v.body = recorder.Code, recorder.Header(), recorder.Body.String()
			return
		}
		r.RequestURI, r.Body = "", nil
		resp, err := n.transport.RoundTrip(r)
		if v.err = err; err == nil {
			defer resp.Body.Close()
			body, err := io.ReadAll(resp.Body)
			v.status, v.header, v.body, v.err = resp.StatusCode, resp.Header, string(body), err
		}
	})
}

func pageText(path, language, user string, version int) string {
	page := webPages[path]
	if !page.personal {
		user = "all"
	}
	return fmt.Sprint(version, " ", language, " ", user, " ", path, strings.Repeat(".", page.padding))
}

// ServeHTTP is the site. Its ETag is the same for all users, so a validation of another's response would succeed.
func (w *web) ServeHTTP(to http.ResponseWriter, r *http.Request) {
	w.producing.Add(1)
	defer w.producing.Add(-1)
	var v *visit
	var id, version int
	run := &history.Span{Begin: w.now(), End: history.Never}
	w.update(func() {
		v = w.visits[must(strconv.Atoi(r.Header.Get("X-Request-Id")))]
		id, version = len(w.pageRuns), w.versions[v.path]
		w.pageRuns = append(w.pageRuns, run)
	})
	defer w.endRun(v, run)
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		if r.Method != http.MethodOptions {
			w.edit(v)
		}
		to.WriteHeader(http.StatusNoContent)
		return
	}
	d := newDice(w.seed, v.by, w.now(), "page")
	took := d.between(ms, 20*ms)
	if w.habits.Slowness && !w.settling.Load() && d.oneIn(3) {
		took = d.between(ms, slowestPage)
	}
	if !clock.Sleep(r.Context(), took) || (w.habits.Failures && !w.settling.Load() && d.oneIn(6)) {
		http.Error(to, "the site has failed", http.StatusInternalServerError)
		return
	}
	header, etag := to.Header(), fmt.Sprintf(`"%d"`, version)
	header.Set("Etag", etag)
	header.Set("Vary", "Accept-Language")
	header.Set("Cache-Groups", strconv.Quote(v.path))
	header.Set("X-Run", strconv.Itoa(id))
	if control := webPages[v.path].control; control != "" {
		header.Set("Cache-Control", control)
	}
	if v.path == "/login" {
		header.Set("Set-Cookie", "visit="+r.Header.Get("X-Request-Id"))
	}
	text := pageText(v.path, r.Header.Get("Accept-Language"), userOf(r), version)
	http.ServeContent(to, r, "page.txt", time.Time{}, strings.NewReader(text))
}

func (w *web) endRun(v *visit, run *history.Span) {
	var late bool
	w.update(func() {
		run.End = w.now()
		late = v.served && v.End != history.Never
	})
	if late {
		w.report(safety, "a handler ran after its request had returned", v.path, w.now(), "the run of %v", *run)
	}
}

// RoundTrip reaches the site as another service.
func (w *web) RoundTrip(r *http.Request) (*http.Response, error) {
	recorder := httptest.NewRecorder()
	w.ServeHTTP(recorder, r)
	if err := r.Context().Err(); err != nil {
		return nil, err
	}
	if recorder.Code == http.StatusInternalServerError && w.now()%2 == 0 {
		return nil, errOrigin
	}
	resp := recorder.Result()
	w.openBodies.Add(1)
	resp.Body = countedBody{resp.Body, sync.OnceFunc(func() { w.openBodies.Add(-1) })}
	return resp, nil
}

type countedBody struct {
	io.Reader
	closed func()
}

func (b countedBody) Close() error {
	b.closed()
	return nil
}
