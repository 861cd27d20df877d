package sim

import (
	"context"
	"io"
	"os"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/history"
)

const (
	// latency bounds one way between an instance and a healthy server.
	latency = 2 * ms
	// clientTimeout is that of a backend opened from a URL.
	clientTimeout = time.Second
)

// fate is what the network does with one operation.
type fate struct {
	out, back time.Duration // each is Never if that half is lost
	refused   bool
}

func (c *conn) fateOf(server int, about []string) fate {
	now := c.now()
	d := newDice(c.seed, c.instance*c.servers+server, now, about...)
	f := fate{out: d.between(latency/10, latency), back: d.between(latency/10, latency)}
	troubles := c.faults.of(c.instance).on(server)
	for _, trouble := range troubles.during(now, now) {
		switch trouble.kind {
		case refused:
			f.refused = true
		case dropped:
			f.out = history.Never
		case flaky:
			f = f.shaken(d, trouble.lateBy)
		}
	}
	// A request that is on its way meets the server as it is on arrival.
	for _, trouble := range troubles.during(now, now+f.out) {
		arrival := now + f.out
		switch {
		case trouble.empties && trouble.Begin <= arrival:
			f.out = history.Never
		case trouble.kind == frozen && trouble.Overlaps(history.Span{Begin: arrival, End: arrival}):
			f.out = trouble.End - now + d.between(1, latency)
		}
	}
	return f
}

func (f fate) shaken(d dice, lateBy time.Duration) fate {
	switch d.IntN(12) {
	case 0:
		f.out = history.Never
	case 1:
		f.back = history.Never
	case 2, 3:
		f.out = max(f.out, d.between(latency, lateBy))
	case 4:
		f.out = max(f.out, d.between(latency, longestDelay))
	case 5, 6:
		f.back = max(f.back, d.between(latency, longestDelay))
	}
	return f
}

// trip takes an operation to a server and back. It calls apply with the cluster's lock held, perhaps
// after it has returned. So the caller may read what apply wrote only if there is no error.
func (c *conn) trip(ctx context.Context, server int, about []string, apply func(request)) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	f := c.fateOf(server, about)
	if f.refused {
		clock.Sleep(ctx, f.back%latency)
		return io.ErrUnexpectedEOF
	}
	r := request{by: c.instance, sent: c.now()}
	land := func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		apply(r)
	}
	if err := wait(ctx, f.out, clientTimeout); err != nil {
		if f.out < history.Never {
			r.abandoned = true
			time.AfterFunc(r.sent+f.out-c.now(), land)
		}
		return err
	}
	land()
	return wait(ctx, f.back, clientTimeout-f.out)
}

// wait waits for d, unless ctx ends or the limit passes first.
func wait(ctx context.Context, d, limit time.Duration) error {
	switch {
	case !clock.Sleep(ctx, min(d, limit)):
		return ctx.Err()
	case d > limit:
		return os.ErrDeadlineExceeded
	}
	return nil
}
