package cachedhttp

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/cached/cached/cachedhttp/internal/rfc9111"
)

// clientFill has the next transport fill an entry, on the producer's goroutine.
// So the fill goes on if its request leaves.
type clientFill struct {
	x    *exchange
	next http.RoundTripper

	mu    sync.Mutex
	ended bool // its request takes nothing more, and the rest no longer changes
	delivery
}

// delivery is what a request gets from its own fill: a whole entry, or a response that is still being read.
type delivery struct {
	whole  *entry
	live   *http.Response
	cancel context.CancelFunc // ends live
	status string
}

func (*clientFill) attend() func(wait func()) { return nil }

func (f *clientFill) end(hit bool) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.ended = true
	if hit && f.live != nil { // The refresh in the background was quick.
		_ = f.live.Body.Close() // Nothing was read that could have failed.
		f.cancel()
	}
	return !hit && (f.whole != nil || f.live != nil)
}

// give sets what the request gets, and reports false if it has left.
func (f *clientFill) give(d delivery) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.ended {
		f.delivery = d
	}
	return !f.ended
}

func (f *clientFill) fill(producer context.Context, old *entry, why string) fetched {
	// A response that is not stored outlives the producer.
	ctx, cancel := context.WithCancel(context.WithoutCancel(producer))
	detach := context.AfterFunc(producer, cancel)
	x := f.x
	requested := time.Now()
	resp, err := f.next.RoundTrip(x.fillRequest(ctx, old))
	if err != nil {
		cancel()
		return fetched{failed: true, err: err}
	}
	if resp.Body == nil {
		resp.Body = http.NoBody
	}
	h := head{status: resp.StatusCode, header: resp.Header, requested: requested}
	d := x.describe(h, old)
	e, storable := d.entry, d.storable()
	shareable := d.shareable() && len(resp.Trailer) == 0 && !x.wasAltered(resp.Request, e)
	got := fetched{failed: rfc9111.IsError(resp.StatusCode)}
	whole := h.validates(old)
	if !whole && shareable && (storable || got.failed) {
		e.Body, err = readWhole(producer, resp, x.maxBody)
		whole = err == nil && len(resp.Trailer) == 0
		got.tooLong = errors.Is(err, errTooLong)
		got.failed = got.failed || (err != nil && !got.tooLong)
	}
	if whole && shareable {
		got.entry, got.storable = e, storable
	}

	status := forwarded(why, resp.StatusCode, got.storable)
	switch {
	case got.failed && x.useOf(old).IfOriginFails(): // The request gets old, as a fallback.
	case whole:
		f.give(delivery{whole: e, status: status})
	case detach() && f.give(delivery{live: resp, cancel: cancel, status: status}):
		return got
	}
	_ = resp.Body.Close() // Whatever was to be read has been.
	cancel()
	return got
}

// wasAltered reports whether an inner transport has added to the request anything that e may
// depend on, such as a token. That may be another user's each time, and no lookup can see it.
func (x *exchange) wasAltered(sent *http.Request, e *entry) bool {
	if sent == nil {
		return false
	}
	if u := sent.URL; u != nil && (u.RawQuery != x.target.RawQuery || u.User.String() != x.target.User.String()) {
		return true
	}
	for _, name := range credentials {
		if !slices.Equal(x.request.Header[name], sent.Header[name]) {
			return true
		}
	}
	asSent := x.request.WithContext(context.Background())
	asSent.Header = sent.Header
	return x.newExchange(asSent, x.target, nil).variantFor(e) != e.Variant
}
