package cachedhttp

import (
	"net/http"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/live"
)

const (
	passFor   = 30 * time.Second
	maxPasses = 10_000
)

// passes remembers the requests whose responses could not be stored, so that
// the next ones need not wait for each other, nor make trips for nothing.
type passes struct{ table *live.Table }

// pass is the reason that such requests are passed straight on, if they are.
type pass uint8

const (
	noPass        pass = iota
	unstoredOnce       // one response could not be stored, which may have been chance
	unstoredTwice      // two in a row could not, by their headers
	tooLong            // one could not by its length or its time, so the next one's header proves nothing
)

type passItem struct {
	pass  pass
	until clock.Time
}

func (p *passItem) Deadline() clock.Time { return p.until }
func (*passItem) Payload() any           { return nil }

func newPasses() passes {
	return passes{live.New(live.Options{MaxEntries: maxPasses, SweepEvery: passFor})}
}

func (p passes) close() { p.table.Close() }

func (p passes) get(key string) pass {
	if item, ok := p.table.Get(key).(*passItem); ok && clock.Now() < item.until {
		return item.pass
	}
	return noPass
}

// of returns the pass of x. Its URL is looked up first, which spares most requests the work of their mergeKey.
func (p passes) of(x *exchange) pass {
	if p.get(x.key) == noPass {
		return noPass
	}
	return p.get(passKey(x))
}

// record notes that the response to x could not be stored.
func (p passes) record(x *exchange, wasTooLong bool) {
	item := &passItem{pass: unstoredOnce, until: clock.Now().Add(passFor)}
	if wasTooLong {
		item.pass = tooLong
	} else if p.of(x) != noPass {
		item.pass = unstoredTwice
	}
	// Only a bound in bytes refuses.
	_ = p.table.Set(x.key, item)
	_ = p.table.Set(passKey(x), item)
}

func (p passes) forget(x *exchange) {
	if p.of(x) != noPass {
		p.table.Delete(passKey(x))
	}
}

func passKey(x *exchange) string { return x.key + "/" + x.mergeKey() }

// passed takes the response to a request that was passed straight on.
// If that could have been stored, the next is looked up.
func (x *exchange) passed(status int, header http.Header) {
	if x.method != http.MethodGet || x.passes.of(x) != unstoredTwice {
		return
	}
	d := x.describe(head{status: status, header: header, requested: time.Now()}, nil)
	if d.storable() {
		x.passes.forget(x)
	}
}

// skipsCache reports whether x is passed straight on.
func (x *exchange) skipsCache() bool {
	return !x.directives.OnlyIfCached() && (x.directives.NoStore() || x.passes.of(x) >= unstoredTwice)
}
