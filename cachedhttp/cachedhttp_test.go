package cachedhttp_test

import (
	"bufio"
	"compress/gzip"
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/cached/cached/cachedhttp"
	"github.com/cached/cached/internal/cachetest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// site is a real server whose handler starts only when the test opens the gate.
type site struct {
	*httptest.Server
	t              *testing.T
	gate           chan struct{}
	runs, arrivals atomic.Int64
	departures     atomic.Int64
}

func eachProtocol(t *testing.T, run func(t *testing.T, http2 bool)) {
	t.Run("HTTP/1.1", func(t *testing.T) { run(t, false) })
	t.Run("HTTP/2", func(t *testing.T) { run(t, true) })
}

func newSite(t *testing.T, http2 bool, middleware func(http.Handler) http.Handler, handler http.HandlerFunc) *site {
	s := &site{t: t, gate: make(chan struct{})}
	inner := middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.runs.Add(1)
		select {
		case <-s.gate:
			handler(w, r)
		case <-r.Context().Done():
			http.Error(w, "cancelled", http.StatusInternalServerError)
		}
	}))
	s.Server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		assert.Equal(t, http2, r.ProtoMajor == 2)
		w.Header().Set("Request-Id", r.Header.Get("User"))
		w.Header().Add("Via", "outer "+r.Header.Get("User"))
		w.Header().Set("Doomed", "yes")
		s.arrivals.Add(1)
		defer s.departures.Add(1)
		inner.ServeHTTP(w, r)
	}))
	protocols := new(http.Protocols)
	protocols.SetHTTP1(!http2)
	protocols.SetUnencryptedHTTP2(http2)
	s.Config.Protocols, s.Config.ErrorLog = protocols, log.New(io.Discard, "", 0)
	s.Start()
	t.Cleanup(s.Close)
	s.Client().Transport.(*http.Transport).Protocols = protocols
	s.Client().Transport.(*http.Transport).DisableCompression = true
	s.Client().CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return s
}

// reply is all that a client can tell of a response.
type reply struct {
	Status          int
	Header, Trailer http.Header
	Body            string
	Broken          bool
}

func (s *site) request(ctx context.Context, method, path string, header ...string) *http.Request {
	r, err := http.NewRequestWithContext(ctx, method, s.URL+path, nil)
	require.NoError(s.t, err)
	for i := 0; i < len(header); i += 2 {
		r.Header.Set(header[i], header[i+1])
	}
	return r
}

func (s *site) get(header ...string) *http.Request {
	return s.request(s.t.Context(), http.MethodGet, "/", header...)
}

// send starts a request, and returns once it has reached the server.
func (s *site) send(r *http.Request) <-chan reply {
	replies, arrivals := make(chan reply, 1), s.arrivals.Load()
	go func() {
		resp, err := s.Client().Do(r)
		if err != nil {
			replies <- reply{Broken: true}
			return
		}
		defer resp.Body.Close()
		body, err := io.ReadAll(resp.Body)
		resp.Header.Del("Date")
		replies <- reply{resp.StatusCode, resp.Header, resp.Trailer, string(body), err != nil}
	}()
	cachetest.Until(s.t, "the request arrives", func() bool { return s.arrivals.Load() > arrivals })
	return replies
}

// together has the first request run the handler while the others arrive.
func (s *site) together(requests ...*http.Request) (replies []reply) {
	var pending []<-chan reply
	for _, r := range requests {
		pending = append(pending, s.send(r))
		cachetest.Until(s.t, "the handler runs", func() bool { return s.runs.Load() > 0 })
	}
	s.settle()
	close(s.gate)
	for _, p := range pending {
		replies = append(replies, cachetest.Receive(s.t, p))
	}
	return replies
}

// settle waits until each request in the server runs the handler or waits for a load.
// A real network cannot be in a synctest bubble, so it reads the goroutines' states.
func (s *site) settle() {
	dump := make([]byte, 16<<20)
	cachetest.Until(s.t, "the requests are parked", func() bool {
		others := strings.Split(string(dump[:runtime.Stack(dump, true)]), "\n\n")[1:]
		return !slices.ContainsFunc(others, func(stack string) bool {
			return strings.Contains(stack, "/cached/") && !parked.MatchString(stack)
		})
	})
}

var parked = regexp.MustCompile(`^goroutine \d+ \[(select|chan receive|IO wait)`)

// merging is the middleware with User ignored, so that only the response can keep users apart.
func merging(opts cachedhttp.Options) func(http.Handler) http.Handler {
	opts.IgnoreHeaders = append(opts.IgnoreHeaders, "User", "Limit")
	return cachedhttp.OnDemand(opts)
}

func plain(next http.Handler) http.Handler { return next }

func say(w http.ResponseWriter, text ...any) { _, _ = fmt.Fprint(w, text...) }

// personal answers each user with their name, under the given response header.
func personal(name, value string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header()[name] = []string{value}
		say(w, r.Header.Get("User"))
	}
}

// handlers are shared or not, and either way each client gets what it would without the middleware.
var handlers = map[string]struct {
	shared bool
	serve  http.HandlerFunc
}{
	"body":    {true, func(w http.ResponseWriter, _ *http.Request) { say(w, "<html>"); say(w, "kittens") }},
	"nothing": {true, func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Empty", "yes") }},
	"error":   {true, func(w http.ResponseWriter, _ *http.Request) { http.Error(w, "no", http.StatusBadGateway) }},
	"redirect": {true, func(w http.ResponseWriter, r *http.Request) {
		http.Redirect(w, r, "/there", http.StatusFound)
	}},
	"204": {true, func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(http.StatusEarlyHints)
		w.WriteHeader(http.StatusNoContent)
		w.WriteHeader(http.StatusTeapot)
		say(w, "dropped")
	}},
	"headers": {true, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Add("Via", "handler")
		w.Header().Del("Doomed")
		w.Header()["Content-Type"] = nil
		w.Header().Set("Trailer", "Sum")
		say(w, "body")
		w.Header().Set("Sum", "7")
		w.Header().Set("Too-Late", "yes")
	}},
	"unwrap": {false, func(w http.ResponseWriter, r *http.Request) {
		if wrapper, ok := w.(interface{ Unwrap() http.ResponseWriter }); ok {
			w = wrapper.Unwrap()
		}
		say(w, r.Header.Get("User"))
	}},
	"controller": {true, func(w http.ResponseWriter, _ *http.Request) {
		control, later := http.NewResponseController(w), time.Now().Add(time.Hour)
		_, hijacker := w.(http.Hijacker)
		say(w, len(w.(interface{ CloseNotify() <-chan bool }).CloseNotify()))
		say(w, control.SetReadDeadline(later), control.SetWriteDeadline(later), control.EnableFullDuplex(), hijacker)
	}},
	"cookie":                {false, personal("Set-Cookie", "session=1")},
	"cookie in any case":    {false, personal("set-cookie", "session=1")},
	"private":               {false, personal("Cache-Control", `max-age=1, Private="x"`)},
	"no-store":              {false, personal("cache-control", "no-store")},
	"vary":                  {false, personal("Vary", "Accept, user")},
	"vary on cookie":        {false, personal("Vary", "Cookie")},
	"vary on authorization": {false, personal("Vary", "Accept, authorization")},
	"public, vary on cookie": {true, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Vary", "Cookie")
		w.Header().Set("Cache-Control", "max-age=1, Public")
		say(w, "kittens")
	}},
	"vary on all":               {false, personal("Vary", "*")},
	"private after a semicolon": {false, personal("Cache-Control", "max-age=0; private")},
	"private after a space":     {false, personal("Cache-Control", "max-age=0 private")},
	"private status": {false, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "private")
		w.WriteHeader(http.StatusCreated)
		say(w, r.Header.Get("User"))
	}},
	"gzip with no Vary": {false, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Accept-Encoding") != "gzip" {
			say(w, "kittens")
			return
		}
		w.Header().Set("Content-Encoding", "gzip")
		packer := gzip.NewWriter(w)
		_, _ = io.WriteString(packer, "kittens")
		_ = packer.Close()
	}},
	"flushed page with a late cookie": {false, func(w http.ResponseWriter, r *http.Request) {
		w.(http.Flusher).Flush()
		say(w, r.Header.Get("User"))
		w.Header().Set(http.TrailerPrefix+"Set-Cookie", "session=1")
	}},
	"event stream": {false, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "Text/Event-Stream; charset=utf-8")
		say(w, "for ")
		w.(http.Flusher).Flush()
		say(w, r.Header.Get("User"))
	}},
	"large": {false, func(w http.ResponseWriter, r *http.Request) {
		say(w, strings.Repeat("x", 100))
		say(w, r.Header.Get("User"))
	}},
	"panic": {false, func(w http.ResponseWriter, _ *http.Request) { say(w, "half"); panic("boom") }},
	"hijack": {false, func(w http.ResponseWriter, r *http.Request) {
		conn, _, err := http.NewResponseController(w).Hijack()
		if err != nil {
			say(w, err)
			return
		}
		defer conn.Close()
		_, _ = io.WriteString(conn, "HTTP/1.0 200 OK\r\n\r\n"+r.Header.Get("User"))
	}},
}

func TestClientsGetWhatTheyWouldWithoutIt(t *testing.T) {
	eachProtocol(t, func(t *testing.T, http2 bool) {
		for name, h := range handlers {
			t.Run(name, func(t *testing.T) {
				ask := func(s *site) []reply {
					return s.together(s.get("User", "ann", "Accept-Encoding", "gzip"),
						s.get("User", "bob"), s.get("User", "cy"))
				}
				opts := cachedhttp.Options{MaxBuffer: 100, IgnoreHeaders: []string{"Accept-Encoding"}}
				s := newSite(t, http2, merging(opts), h.serve)
				assert.Equal(t, ask(newSite(t, http2, plain, h.serve)), ask(s))
				assert.Equal(t, h.shared, s.runs.Load() == 1, "runs: %d", s.runs.Load())
			})
		}
	})
}

func TestAThousandRequestsRunTheHandlerOnceAndNothingIsKept(t *testing.T) {
	eachProtocol(t, func(t *testing.T, http2 bool) {
		s := newSite(t, http2, cachedhttp.OnDemand(cachedhttp.Options{}), personal("Vary", "Accept-Encoding"))
		var requests []*http.Request
		for range 1000 {
			requests = append(requests, s.get("User", "first"))
		}
		for _, reply := range s.together(requests...) {
			require.Equal(t, "first", reply.Body)
		}
		assert.EqualValues(t, 1, s.runs.Load())
		for _, user := range cachetest.Numbers(50) {
			assert.Equal(t, user, (<-s.send(s.get("User", user))).Body)
		}
	})
}

func TestOnlyLikePublicRequestsMerge(t *testing.T) {
	s, ctx := newSite(t, false, cachedhttp.OnDemand(cachedhttp.Options{}), personal("Any", "")), t.Context()
	elsewhere := s.get()
	elsewhere.Host = "other.test"
	requests := []*http.Request{
		s.get(), elsewhere, s.request(ctx, http.MethodGet, "/?a"), s.request(ctx, http.MethodHead, "/"),
	}
	for range 2 {
		requests = append(requests, s.request(ctx, http.MethodPost, "/"))
		for _, name := range []string{
			"Authorization", "Proxy-Authorization", "Cookie", "Range", "Upgrade", "If-Match",
			"If-None-Match", "If-Modified-Since", "If-Unmodified-Since", "If-Range",
		} {
			requests = append(requests, s.get(name, "x"))
		}
	}
	s.together(append(requests, s.request(ctx, http.MethodHead, "/"))...)
	assert.EqualValues(t, len(requests), s.runs.Load())
}

func TestKeyFunctionDecides(t *testing.T) {
	byUser := func(r *http.Request) (string, bool) { return r.Header.Get("Cookie"), r.Header.Get("Cookie") != "" }
	merge := cachedhttp.OnDemand(cachedhttp.Options{Key: byUser})
	s := newSite(t, false, merge, func(w http.ResponseWriter, r *http.Request) {
		http.ServeContent(w, r, "", time.Time{}, strings.NewReader(r.Header.Get("Cookie")))
	})
	var bodies []string
	replies := s.together(
		s.get("Cookie", "ann", "Range", "bytes=0-0"), s.get("Cookie", "ann"),
		s.get("Cookie", "bob"), s.get("Cookie", "bob"), s.get(), s.get())
	for _, reply := range replies {
		bodies = append(bodies, reply.Body)
	}
	assert.Equal(t, []string{"a", "ann", "bob", "bob", "", ""}, bodies)
	assert.EqualValues(t, 5, s.runs.Load())
}

// outside returns the middleware within one that is given the merging handler.
func outside(outer func(http.ResponseWriter, *http.Request, http.Handler)) func(http.Handler) http.Handler {
	return func(next http.Handler) http.Handler {
		next = merging(cachedhttp.Options{})(next)
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { outer(w, r, next) })
	}
}

// lateHeader adds a header as the body begins, as session middleware does.
type lateHeader struct {
	http.ResponseWriter
	add func()
}

func (l lateHeader) Write(p []byte) (int, error) {
	l.add()
	return l.ResponseWriter.Write(p)
}

func TestOuterMiddlewareCanMakeAResponsePrivate(t *testing.T) {
	for name, value := range map[string]string{"Set-Cookie": "session=1", "Cache-Control": "private", "Vary": "User"} {
		for _, c := range []struct {
			user string
			late bool
		}{{"ann", false}, {"ann", true}, {"bob", false}} {
			s := newSite(t, false, outside(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
				if add := func() { w.Header().Set(name, value) }; c.late {
					w = lateHeader{w, add}
				} else if r.Header.Get("User") == c.user {
					add()
				}
				next.ServeHTTP(w, r)
			}), personal("Any", ""))
			assert.Equal(t, "bob", s.together(s.get("User", "ann"), s.get("User", "bob"))[1].Body, "%s %v", name, c)
		}
	}
}

func TestOuterMiddlewareSeesTheRoute(t *testing.T) {
	mux := http.NewServeMux()
	mux.Handle("GET /{$}", handlers["body"].serve)
	s := newSite(t, false, outside(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		next.ServeHTTP(w, r)
		assert.Equal(t, "GET /{$}", r.Pattern)
	}), mux.ServeHTTP)
	s.together(s.get(), s.get())
	assert.EqualValues(t, 1, s.runs.Load())
}

func TestHandlerThatMovesTheServersDeadlineRunsForEachRequest(t *testing.T) {
	s := newSite(t, false, outside(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		ctx := context.WithValue(r.Context(), http.ServerContextKey, &http.Server{WriteTimeout: time.Hour})
		next.ServeHTTP(w, r.WithContext(ctx))
	}), handlers["controller"].serve)
	s.together(s.get(), s.get())
	assert.EqualValues(t, 2, s.runs.Load())
}

func TestRequestsWithClientCertificatesRunAlone(t *testing.T) {
	s := newSite(t, false, outside(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		r.TLS = &tls.ConnectionState{PeerCertificates: []*x509.Certificate{{}}}
		next.ServeHTTP(w, r)
	}), handlers["body"].serve)
	s.together(s.get(), s.get())
	assert.EqualValues(t, 2, s.runs.Load())
}

func TestPastMaxWaitersTheAnswerIs503(t *testing.T) {
	s := newSite(t, false, cachedhttp.OnDemand(cachedhttp.Options{MaxWaiters: 2}), handlers["body"].serve)
	statuses := map[int]int{}
	for _, reply := range s.together(s.get(), s.get(), s.get(), s.get(), s.get()) {
		statuses[reply.Status]++
	}
	assert.Equal(t, map[int]int{http.StatusOK: 3, http.StatusServiceUnavailable: 2}, statuses)
}

func TestFirstClientsDisconnectHarmsNobodyAndTheLastEndsTheHandler(t *testing.T) {
	eachProtocol(t, func(t *testing.T, http2 bool) {
		var gone sync.WaitGroup
		s := newSite(t, http2, outside(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			if r.Header.Get("User") == "leaver" {
				context.AfterFunc(r.Context(), gone.Done)
			}
			next.ServeHTTP(w, r)
		}), func(w http.ResponseWriter, _ *http.Request) { say(w, strings.Repeat("x", 500_000)) })
		leaver := func() (leave func()) {
			gone.Add(1)
			ctx, cancel := context.WithCancel(t.Context())
			s.send(s.request(ctx, http.MethodGet, "/", "User", "leaver"))
			s.settle()
			return func() { cancel(); gone.Wait(); s.settle() }
		}
		leaver()()
		cachetest.Until(t, "the handler ends", func() bool { return s.departures.Load() == 1 })

		leave := leaver()
		waiter := s.send(s.get())
		s.settle()
		leave()
		close(s.gate)
		assert.Len(t, cachetest.Receive(t, waiter).Body, 500_000)
		assert.EqualValues(t, 2, s.runs.Load())
	})
}

func TestFirstRequestsDeadlineIsItsOwn(t *testing.T) {
	s := newSite(t, false, outside(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		limit, _ := time.ParseDuration(r.Header.Get("Limit"))
		ctx, cancel := context.WithTimeout(r.Context(), limit)
		defer cancel()
		next.ServeHTTP(w, r.WithContext(ctx))
	}), handlers["body"].serve)
	first := s.send(s.get("Limit", "200ms"))
	s.settle()
	patient := s.send(s.get("Limit", "1h"))
	assert.Equal(t, "cancelled\n", cachetest.Receive(t, first).Body)
	close(s.gate)
	assert.Equal(t, http.StatusOK, cachetest.Receive(t, patient).Status)
}

func TestServerSentEventsStreamToEachClient(t *testing.T) {
	eachProtocol(t, func(t *testing.T, http2 bool) {
		s := newSite(t, http2, merging(cachedhttp.Options{}), func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Content-Type", "text/event-stream")
			say(w, "data: ", r.Header.Get("User"), "\n\n")
			assert.NoError(t, http.NewResponseController(w).Flush())
			<-r.Context().Done()
		})
		var calls []*cachetest.Call
		for _, user := range cachetest.Numbers(3) {
			r := s.get("User", user)
			calls = append(calls, cachetest.Go(func() error {
				resp, err := s.Client().Do(r)
				if err != nil {
					return err
				}
				defer resp.Body.Close()
				line, err := bufio.NewReader(resp.Body).ReadString('\n')
				assert.Equal(t, "data: "+user+"\n", line)
				return err
			}))
		}
		cachetest.Until(t, "all have arrived", func() bool { return s.arrivals.Load() == 3 })
		s.settle()
		close(s.gate)
		for _, call := range calls {
			call.Ends(t, nil)
		}
		cachetest.Until(t, "each stream ends with its client", func() bool { return s.departures.Load() == 3 })
	})
}
