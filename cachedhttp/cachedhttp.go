// Package cachedhttp is net/http middleware that answers simultaneous identical
// requests with one run of the handler. It keeps nothing afterwards.
package cachedhttp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"slices"

	"github.com/cached/cached"
)

// Options configure [OnDemand]. The zero value is ready to use.
type Options struct {
	// Key decides which GET or HEAD requests are the same, or returns false for one
	// that is to run alone. It must cover all that the response depends on, such as the user.
	//
	// With nil, the key is the host and the URI. A request then runs alone if it has
	// a body, a client certificate, a condition, or an Authorization, Cookie, Range or Upgrade header.
	Key func(*http.Request) (key string, merge bool)
	// MaxBuffer is the largest body that is shared, in bytes. Zero means 1 MiB.
	MaxBuffer int
	// MaxWaiters bounds the requests that wait for one run. Past it they get a 503.
	// Zero means no limit; negative means that none may wait.
	MaxWaiters int
}

// OnDemand returns middleware that merges simultaneous GET or HEAD requests.
//
// The first request runs the handler, and the others get its status, headers and
// body. They run the handler themselves if the response has Set-Cookie, is private
// or no-store, has a Vary that they do not match, is flushed or hijacked, outgrows
// MaxBuffer, ends in a panic, or takes over a minute.
//
// If the first client disconnects, the handler's context goes on while others wait.
func OnDemand(opts Options) func(http.Handler) http.Handler {
	if opts.Key == nil {
		opts.Key = publicKey
	}
	opts.MaxBuffer = cmp.Or(opts.MaxBuffer, 1<<20)
	return func(next http.Handler) http.Handler {
		runs, err := cached.New[*response]("http", cached.Options{Hold: cached.Hold{Max: opts.MaxWaiters}, Logger: slog.New(slog.DiscardHandler)})
		if err != nil {
			panic(err) // Every Hold.Max is valid.
		}
		return &merger{Options: opts, next: next, runs: runs}
	}
}

// selectors are the request headers that choose a part of a response, or none of it.
var selectors = []string{"Range", "If-Match", "If-None-Match", "If-Modified-Since", "If-Unmodified-Since", "If-Range"}

var personal = append([]string{"Authorization", "Cookie", "Upgrade"}, selectors...)

func publicKey(r *http.Request) (string, bool) {
	certified := r.TLS != nil && len(r.TLS.PeerCertificates) > 0
	if certified || r.ContentLength != 0 || slices.ContainsFunc(personal, func(name string) bool { return len(r.Header[name]) > 0 }) {
		return "", false
	}
	// Outer middleware may have rewritten the URL, so both forms count.
	return fmt.Sprintf("%t %q %q %q", r.TLS != nil, r.Host, r.RequestURI, r.URL.RequestURI()), true
}

type merger struct {
	Options
	next http.Handler
	runs *cached.Cache[*response] // a nil response is one that cannot be shared
}

// errLeft is the result of a run whose request ended before the run could start.
var errLeft = errors.New("the request has ended")

func (m *merger) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	key, merge := "", false
	if (r.Method == http.MethodGet || r.Method == http.MethodHead) && r.Context().Err() == nil {
		key, merge = m.Key(r)
	}
	if !merge {
		m.next.ServeHTTP(w, r)
		return
	}
	own, shared, err := m.join(r.Context(), r.Method+" "+key)
	switch {
	case own != nil:
		m.lead(w, r, own)
	case shared != nil && shared.suits(r, w.Header()):
		r.Pattern = shared.pattern
		shared.replay(w)
	case errors.Is(err, cached.ErrHoldFull), r.Context().Err() != nil:
		http.Error(w, http.StatusText(http.StatusServiceUnavailable), http.StatusServiceUnavailable)
	default:
		m.next.ServeHTTP(w, r)
	}
}

// turn is a request's duty to run the handler for those who wait.
type turn struct {
	wanted context.Context // ends when nobody waits any more
	result chan *response
}

// join returns this request's turn, or else the outcome of another's.
//
// The producer only hands the turn over. The handler runs on its request's own
// goroutine, where panics and the life of a ResponseWriter are as net/http has them.
func (m *merger) join(ctx context.Context, key string) (*turn, *response, error) {
	var (
		shared *response
		err    = errLeft
		turns  = make(chan *turn)
		done   = make(chan struct{})
	)
	produce := func(wanted context.Context) (*response, error) {
		t := &turn{wanted: wanted, result: make(chan *response, 1)}
		select {
		case turns <- t:
			return <-t.result, nil
		case <-done:
			return nil, errLeft
		}
	}
	go func() {
		defer close(done)
		for errors.Is(err, errLeft) {
			shared, err = m.runs.GetOrElse(ctx, key, produce)
		}
	}()
	select {
	case t := <-turns:
		return t, nil, nil
	case <-done:
		return nil, shared, err
	}
}

// lead runs the handler for r and for those who wait.
func (m *merger) lead(w http.ResponseWriter, r *http.Request, t *turn) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(r.Context()))
	defer cancel()
	if deadline, ok := r.Context().Deadline(); ok {
		ctx, cancel = context.WithDeadline(ctx, deadline)
		defer cancel()
	}
	defer context.AfterFunc(r.Context(), func() {
		if !errors.Is(r.Context().Err(), context.DeadlineExceeded) {
			context.AfterFunc(t.wanted, cancel)
		}
	})()

	publish := func(shared *response) {
		select {
		case t.result <- shared:
			// Free the key before the client hears, or its next request could get this response.
			<-t.wanted.Done()
		default:
		}
	}
	defer publish(nil) // An outer ResponseWriter may panic too.
	inner := r.WithContext(ctx)
	rec := newRecorder(w, inner, m.MaxBuffer, publish)
	defer rec.unshare()
	m.next.ServeHTTP(rec.writer(), inner)
	r.Pattern = inner.Pattern
	rec.letGo(ctx.Err() == nil) // Otherwise the response may be cut short, or about this request's end.
}
