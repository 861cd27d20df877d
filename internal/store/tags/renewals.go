package tags

import (
	"hash/maphash"
	"sync"

	"github.com/cached/cached/internal/clock"
)

var seed = maphash.MakeSeed()

// renewals knows when this process last had a new record of a tag on the wire, where it may have
// replaced another process's later one. Tags share slots, which can cost a load but hides nothing.
type renewals struct {
	mu    sync.Mutex
	slots [256]renewal
}

type renewal struct {
	sending int
	ended   *clock.Time
}

func (r *renewals) slot(name string) *renewal {
	return &r.slots[maphash.String(seed, name)%uint64(len(r.slots))]
}

func (r *renewals) begin(names []string) (end func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, name := range names {
		r.slot(name).sending++
	}
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		now := clock.Now()
		for _, name := range names {
			s := r.slot(name)
			s.sending, s.ended = s.sending-1, &now
		}
	}
}

// endedBy reports whether none has been under way since t.
func (r *renewals) endedBy(name string, t clock.Time) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	s := r.slot(name)
	return s.sending == 0 && (s.ended == nil || *s.ended <= t)
}
