//go:build thorough

package thorough

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/cached/cached"
	"github.com/cached/cached/internal/cachetest"
)

// checkLoadEvicts is for the message that follows a load, which today's code tells from that of a removal.
func checkLoadEvicts(t *testing.T, p pair) {
	p.run(t, "a load evicts the copy of its key alone", withNear, func(t *testing.T, a, b *peer) {
		other := fields{"Key": "other"}
		b.do("set", other, oldValue)
		b.copies("old", other)
		b.storeStale()
		b.copies("old")
		a.gives("old", cached.Stale, "load", tagged, newValue)
		cachetest.Until(t, "the copy is gone", func() bool { return b.do("get").Value == "new" })
		assert.True(t, b.hasCopy(other))
	})
}

// checkLargeEviction removes more keys than today's code names in one message, or than a release can read in one.
func checkLargeEviction(t *testing.T, p pair) {
	p.run(t, "a large removal evicts the copies of its keys alone", withNear, func(t *testing.T, a, b *peer) {
		keys := cachetest.Numbers(11_000)
		kept := fields{"Key": "kept"}
		removed := []fields{{"Key": keys[0]}, {"Key": keys[8999]}, {"Key": keys[9000]}, {"Key": keys[len(keys)-1]}}
		for _, key := range append(removed, kept) {
			b.do("set", key, oldValue)
			b.copies("old", key)
		}
		a.do("unset many", fields{"Keys": keys})
		for _, key := range removed {
			cachetest.Until(t, "the copy is gone", func() bool { return b.do("get", key).Value == nil })
		}
		assert.True(t, b.hasCopy(kept))
	})
}

// hasCopy reports whether p's next read of a key is served by its near tier.
func (p *peer) hasCopy(key fields) bool {
	p.t.Helper()
	before := p.do("stats").Stats.NearHits
	p.do("get", key)
	return p.do("stats").Stats.NearHits > before
}
