//go:build thorough

package thorough

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/internal/cachetest"
)

var markOps = []string{"mark", "mark tags"}

// timeToAct is for a peer to do something that it must not, which no reply can tell of.
const timeToAct = 100 * time.Millisecond

// storeStale leaves "old" for the next load to refresh.
func (p *peer) storeStale() {
	p.t.Helper()
	p.do("set", tagged, oldValue, fields{"FreshFor": time.Millisecond})
	time.Sleep(5 * time.Millisecond)
}

// endHeldLoad lets p's producer return, and gives its result time to be stored.
func (p *peer) endHeldLoad() {
	p.t.Helper()
	p.do("release")
	p.do("result")
	time.Sleep(timeToAct)
}

// movesOn checks that p never gets the held load's result as fresh, and ends up with a new value.
func (p *peer) movesOn() {
	p.t.Helper()
	cachetest.Until(p.t, "a new value is fresh", func() bool {
		r := p.do("load", tagged, newValue)
		fresh := r.Source == cached.Fresh.String()
		require.False(p.t, fresh && r.Value != "new", "%v is fresh after its mark", r.Value)
		return fresh
	})
}

// checkMarkedLoads has a mark what b is loading.
func checkMarkedLoads(t *testing.T, p pair) {
	for _, op := range markOps {
		for _, load := range []string{"a miss", "a refresh"} {
			for _, reader := range []string{"marker", "loader"} {
				name := op + " during " + load + " leaves nothing fresh for the " + reader
				p.run(t, name, leased, func(_ *testing.T, a, b *peer) {
					if load == "a refresh" {
						b.storeStale()
					}
					b.startHeldLoad(tagged)
					a.do(op, tagged)
					b.endHeldLoad()
					map[string]*peer{"marker": a, "loader": b}[reader].movesOn()
				})
			}
		}
	}
}

// checkFlaggedClaims has today's code as a, and a release as b. One of today's instances
// marks the key that another is loading, which flags the claim instead of removing it.
func checkFlaggedClaims(t *testing.T, p pair, releaseMarks bool) {
	flagged := func(name string, test func(t *testing.T, loader, released *peer)) {
		t.Run(name, func(t *testing.T) {
			d := newDeployment(t, p.url)
			loader, marker := d.start(p.a, leased), d.start(p.a, leased)
			loader.storeStale()
			loader.startHeldLoad(tagged)
			marker.do("mark")
			test(t, loader, d.start(p.b, leased))
		})
	}
	flagged("is honoured, and its result is stale", func(t *testing.T, loader, released *peer) {
		released.gives("old", cached.Stale, "load", tagged, newValue)
		time.Sleep(timeToAct)
		assert.Zero(t, released.do("stats").Producers)
		loader.do("release")
		cachetest.Until(t, "the result is stored", func() bool { return released.do("get").Value == "late" })
		released.gives("late", cached.Stale, "load", tagged, newValue)
		released.movesOn()
	})
	for op, want := range map[string]any{"set": "new", "unset": nil, "invalidate": nil} {
		flagged("is beaten by "+op, func(_ *testing.T, loader, released *peer) {
			released.do(op, tagged, newValue)
			loader.endHeldLoad()
			loader.holds(want)
			released.holds(want)
		})
	}
	if releaseMarks {
		flagged("can be marked again", func(_ *testing.T, loader, released *peer) {
			released.do("mark")
			loader.endHeldLoad()
			loader.movesOn()
		})
	}
}
