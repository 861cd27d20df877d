package cachedhttp_test

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/cachedhttp"
	"github.com/cached/cached/internal/cachetest"
	"github.com/cached/cached/memory"
)

const (
	asMiddleware = "middleware"
	asTransport  = "transport"

	pageURL   = "http://shop.test/page"
	forMinute = "Cache-Control: max-age=60"
	forAnyone = "Cache-Control: public, max-age=60"
)

// rig is a cache before an origin, in a bubble. A bubble fails its test if a goroutine is left in it.
type rig struct {
	*testing.T
	frontend string
	opts     cached.Options
	spy      *cachetest.Spy // nil on memory
	cache    *cachedhttp.Cache
	front    http.RoundTripper

	mu      sync.Mutex
	handler http.HandlerFunc
	seen    []*http.Request // by the origin
}

// onRigs runs a test on each kind of store, and on the frontends that are named, or else on both.
func onRigs(t *testing.T, test func(*rig), frontends ...string) {
	onStores(t, []string{"memory", "bytes", "lease"}, test, frontends)
}

// onSpies is onRigs for the stores that a test can steer.
func onSpies(t *testing.T, test func(*rig), frontends ...string) {
	onStores(t, []string{"bytes", "lease"}, test, frontends)
}

func onStores(t *testing.T, stores []string, test func(*rig), frontends []string) {
	if len(frontends) == 0 {
		frontends = []string{asMiddleware, asTransport}
	}
	for _, frontend := range frontends {
		for _, store := range stores {
			t.Run(frontend+"/"+store, func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) { test(newRig(t, frontend, store)) })
			})
		}
	}
}

func newRig(t *testing.T, frontend, store string) *rig {
	g := &rig{T: t, frontend: frontend, opts: cached.Options{Logger: slog.New(slog.DiscardHandler)}}
	if store == "memory" {
		b, err := memory.New(memory.Options{})
		require.NoError(t, err)
		t.Cleanup(func() { assert.NoError(t, b.Close()) })
		g.opts.Backend = b
	} else {
		g.spy = cachetest.NewSpy(t)
		g.opts.Backend = g.spy
	}
	if store == "lease" {
		g.opts.Lease = 5 * time.Second
	}
	g.answers(http.StatusOK, forMinute)
	g.open(cachedhttp.Rules{})
	return g
}

// open starts another instance with g.opts, which gets the requests from now on.
func (g *rig) open(rules cachedhttp.Rules) {
	c, err := cachedhttp.New("pages", g.opts)
	require.NoError(g, err)
	g.Cleanup(func() { assert.NoError(g, c.Close()) })
	g.cache = c
	if g.frontend == asMiddleware {
		g.front = overPipe(c.Middleware(rules)(g))
	} else {
		g.front = c.Transport(overPipe(g), rules)
	}
}

type callNumber struct{}

// ServeHTTP is the origin.
func (g *rig) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	g.mu.Lock()
	g.seen = append(g.seen, r.Clone(context.Background()))
	handler, n := g.handler, len(g.seen)
	g.mu.Unlock()
	handler(w, r.WithContext(context.WithValue(r.Context(), callNumber{}, n)))
}

func (g *rig) handle(handler http.HandlerFunc) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.handler = handler
}

// numbered answers the origin's n-th call with the body "vn".
func numbered(status int, header string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		addFields(w.Header(), header)
		w.WriteHeader(status)
		if status != http.StatusNotModified && status != http.StatusNoContent {
			say(w, "v", r.Context().Value(callNumber{}))
		}
	}
}

func (g *rig) answers(status int, header string) { g.handle(numbered(status, header)) }

// hold makes the origin's calls from now on wait for release, or for the end of their context.
func (g *rig) hold() (release func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	gate, next := make(chan struct{}), g.handler
	g.handler = func(w http.ResponseWriter, r *http.Request) {
		select {
		case <-gate:
			next(w, r)
		case <-r.Context().Done():
			panic(http.ErrAbortHandler)
		}
	}
	return func() { close(gate) }
}

func (g *rig) calls() int {
	g.mu.Lock()
	defer g.mu.Unlock()
	return len(g.seen)
}

func (g *rig) last() *http.Request {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.seen[len(g.seen)-1]
}

// addFields adds those of a text such as "Vary: Accept | Age: 1" to header.
func addFields(header http.Header, text string) http.Header {
	for field := range strings.SplitSeq(text, " | ") {
		if name, value, ok := strings.Cut(field, ":"); ok {
			header.Add(name, strings.TrimSpace(value))
		}
	}
	return header
}

// hasFields checks the fields that text names. One with no value must be missing.
func hasFields(t assert.TestingT, header http.Header, text string) {
	for name, values := range addFields(http.Header{}, text) {
		assert.Equal(t, strings.Join(values, ", "), strings.Join(header[name], ", "), name)
	}
}

// result is what a client has got. Its other fields are set once done is closed.
type result struct {
	done   chan struct{}
	status int
	header http.Header
	body   string
	err    error
}

func (r *result) pending() bool {
	synctest.Wait()
	select {
	case <-r.done:
		return false
	default:
		return true
	}
}

// text waits for the result, and returns its status and body.
func (r *result) text() string {
	<-r.done
	synctest.Wait()
	if r.err != nil {
		return "error"
	}
	return strings.TrimSpace(fmt.Sprint(r.status, " ", r.body))
}

// request takes a line such as "POST /page". The default is a GET of pageURL.
func (g *rig) request(ctx context.Context, line, header string) *http.Request {
	method, target, _ := strings.Cut(cmp.Or(line, http.MethodGet), " ")
	if strings.HasPrefix(target, "/") {
		target = "http://shop.test" + target
	}
	r, err := http.NewRequestWithContext(ctx, method, cmp.Or(target, pageURL), nil)
	require.NoError(g, err)
	addFields(r.Header, header)
	return r
}

// send returns once the request has been answered, or can go no further.
func (g *rig) send(r *http.Request) *result {
	got, front := &result{done: make(chan struct{})}, g.front
	go func() {
		defer close(got.done)
		resp, err := front.RoundTrip(r)
		if got.err = err; err != nil {
			return
		}
		defer resp.Body.Close()
		body, err := io.ReadAll(resp.Body)
		got.status, got.header = resp.StatusCode, resp.Header
		got.body, got.err = string(body), err
	}()
	synctest.Wait()
	return got
}

func (g *rig) start(header string) *result { return g.send(g.request(g.Context(), "", header)) }

// gets checks the status and the body that a GET of pageURL has.
func (g *rig) gets(header, want string) {
	g.Helper()
	require.Equal(g, want, g.start(header).text())
}

// step is one request of a script.
type step struct {
	after     time.Duration
	ask, with string // the request's line and header
	status    int    // of the origin; 0 is 200
	says      string // the origin's header, from this step on
	want      string // "hit", or "fwd" if the origin is asked; then the status and the body
	has, sent string // fields of the response, and of the request to the origin
}

func (g *rig) play(steps ...step) {
	g.Helper()
	says := forMinute
	for i, s := range steps {
		time.Sleep(s.after)
		says = cmp.Or(s.says, says)
		g.answers(cmp.Or(s.status, http.StatusOK), says)
		before := g.calls()
		got := g.send(g.request(g.Context(), s.ask, s.with))
		text, how := got.text(), "hit "
		if g.calls() > before {
			how = "fwd "
		}
		require.Equal(g, s.want, how+text, "step %d: %v", i, got.header)
		hasFields(g, got.header, s.has)
		hasFields(g, g.last().Header, s.sent)
	}
}

type scripts map[string][]step

func (all scripts) run(t *testing.T, rules cachedhttp.Rules, frontends ...string) {
	for name, steps := range all {
		t.Run(name, func(t *testing.T) {
			onRigs(t, func(g *rig) {
				g.open(rules)
				g.play(steps...)
			}, frontends...)
		})
	}
}

// httpDate returns the time that is d after the start of a bubble.
func httpDate(d time.Duration) string {
	return time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC).Add(d).Format(http.TimeFormat)
}

type tripper func(*http.Request) (*http.Response, error)

func (f tripper) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

// overPipe stands for a server and a connection to it. A handler that aborts cuts the connection.
func overPipe(h http.Handler) http.RoundTripper {
	return tripper(func(r *http.Request) (*http.Response, error) {
		ctx, cancel := context.WithCancel(r.Context())
		inner := r.Clone(ctx)
		inner.RequestURI = r.URL.RequestURI()
		inner.URL.Scheme, inner.URL.Host = "", ""
		body, pipe := io.Pipe()
		w := &pipeWriter{
			header: http.Header{}, pipe: pipe, isHead: r.Method == http.MethodHead, head: make(chan *http.Response, 1),
		}
		go func() {
			defer cancel()
			defer close(w.head)
			defer func() {
				if p := recover(); p == http.ErrAbortHandler { //nolint:errorlint // That very value.
					pipe.CloseWithError(io.ErrUnexpectedEOF)
				} else if p != nil {
					panic(p)
				}
			}()
			h.ServeHTTP(w, inner)
			w.WriteHeader(http.StatusOK)
			if w.missing > 0 && !w.isHead {
				panic(http.ErrAbortHandler)
			}
			pipe.Close()
		}()
		resp := <-w.head
		if resp == nil {
			return nil, io.ErrUnexpectedEOF
		}
		resp.Body, resp.Request = body, r
		return resp, nil
	})
}

type pipeWriter struct {
	header  http.Header
	pipe    *io.PipeWriter
	head    chan *http.Response
	isHead  bool
	begun   bool
	missing int64 // of the declared length
}

func (w *pipeWriter) Header() http.Header { return w.header }
func (w *pipeWriter) Flush()              { w.WriteHeader(http.StatusOK) }

func (w *pipeWriter) WriteHeader(status int) {
	if w.begun {
		return
	}
	w.begun = true
	if _, err := fmt.Sscan(w.header.Get("Content-Length"), &w.missing); err != nil {
		w.missing = -1
	}
	w.head <- &http.Response{StatusCode: status, Header: w.header.Clone(), ContentLength: w.missing}
}

func (w *pipeWriter) Write(p []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	if w.isHead || len(p) == 0 {
		return len(p), nil
	}
	w.missing -= int64(len(p))
	return w.pipe.Write(p)
}
