package redis

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/refcount"
)

const (
	// redialEvery is how long a connection lasts while its address may still lead to a replica.
	redialEvery = time.Second
	// redialFor is how long that goes on after a refused write, if no other write follows.
	redialFor = time.Minute
)

// demotions has one for each address, whichever URLs name it.
var demotions refcount.Table[string, *demotion]

// demotion notices that a hosted Redis has failed over by pointing its name at another server.
// The old master stays up as a replica, and go-redis leaves it only on a connection that writes.
//
// A refused write ends the era of all connections to the address. The name may be slow to
// change, so eras go on ending until a write succeeds, and then once more.
type demotion struct {
	count     atomic.Int64
	suspected atomic.Bool

	mu          sync.Mutex // guards these, and each change of the fields above
	next, until clock.Time
}

// updateEra ends the era if that is due, and returns the present one. A nil demotion has only one.
func (d *demotion) updateEra() int64 {
	if d == nil {
		return 0
	}
	if d.suspected.Load() {
		d.mu.Lock()
		defer d.mu.Unlock()
		if now := clock.Now(); d.suspected.Load() && now >= d.next {
			d.endEraLocked(now < d.until)
		}
	}
	return d.count.Load()
}

func (d *demotion) endEraLocked(stillSuspected bool) {
	d.count.Add(1)
	d.next = clock.Now().Add(redialEvery)
	d.suspected.Store(stillSuspected)
}

// Allow implements [redis.Limiter], and limits nothing.
func (*demotion) Allow() error { return nil }

// ReportResult implements [redis.Limiter], which is all that sees a refusal that go-redis then retries with success.
func (d *demotion) ReportResult(err error) {
	if err == nil || !redis.IsReadOnlyError(err) {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.until = clock.Now().Add(redialFor)
	if !d.suspected.Load() {
		d.endEraLocked(true)
	}
}

// saw takes commands that have their replies.
func (d *demotion) saw(cmds ...redis.Cmder) {
	if d == nil {
		return
	}
	for _, cmd := range cmds {
		d.ReportResult(cmd.Err())
		if d.suspected.Load() && wrote(cmd) {
			d.mu.Lock()
			d.endEraLocked(false)
			d.mu.Unlock()
		}
	}
}

// wrote reports whether cmd shows that its server is a master.
func wrote(cmd redis.Cmder) bool {
	if swap, ok := cmd.(*redis.Cmd); ok {
		return swap.Val() == int64(1)
	}
	name := cmd.Name()
	return cmd.Err() == nil && (name == "set" || name == "del" || name == "unlink")
}
