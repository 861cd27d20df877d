package cached

import (
	"context"
	"time"
	"unique"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/flight"
	"github.com/cached/cached/internal/live"
)

// maxPauses bounds the keys whose failed refresh is remembered. One that is
// forgotten is only tried again early, within MaxRefreshes.
const maxPauses = 10_000

// refresh starts one background load of those stale keys that are due for one.
func (c *Cache[V]) refresh(ctx context.Context, stales []sighting[V], w work[V]) {
	var one [1]string // keeps a single stale hit off the heap
	keys := one[:0]
	for _, s := range stales {
		if !c.pauses.holds(s.key) && (c.opts.Lease == 0 || !s.entry.claimedAt(s.at)) {
			keys = append(keys, s.key)
		}
	}
	if len(keys) == 0 || w.NoStore {
		return
	}
	w.refresh = true
	c.flights.Refresh(ctx, keys, func() flight.Request[*entry[V], basis] { return c.request(w) })
}

// pauses remembers the keys whose refresh has just failed.
type pauses struct {
	table  *live.Table
	space  unique.Handle[string]
	length time.Duration
}

func newPauses(length time.Duration) pauses {
	table := live.New(live.Options{MaxEntries: maxPauses, SweepEvery: max(length, time.Second)})
	return pauses{table: table, space: unique.Make(""), length: length}
}

func (p pauses) key(key string) live.Key { return live.Key{Space: p.space, Name: key} }

func (p pauses) begin(key string) {
	if p.length > 0 {
		_ = p.table.Set(p.key(key), &live.Record{Until: clock.Now().Add(p.length)}) // Only a bound in bytes refuses.
	}
}

func (p pauses) holds(key string) bool {
	pause := p.table.Get(p.key(key))
	return pause != nil && clock.Now() < pause.Deadline()
}

func (p pauses) lift(key string) {
	if p.holds(key) {
		p.table.Delete(p.key(key))
	}
}

func (p pauses) close() { p.table.Close() }
