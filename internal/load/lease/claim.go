package lease

import (
	"math/rand/v2"
	"strings"
	"time"

	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/store"
)

const (
	// maxTries is how many loads of other processes one waits out, and how many
	// swaps one loses, before it loads for itself.
	maxTries = 3

	// longestBatch is more than any batch adds to the length of its claims.
	longestBatch = 5 * time.Minute

	firstPoll = 5 * time.Millisecond
	lastPoll  = 250 * time.Millisecond
)

// Standing is what a producer may do about a key.
type Standing uint8

const (
	// Waiting is for a key that another process may be loading: read it again, and ask again.
	Waiting Standing = iota
	// Holding lets the producer run, and its result be stored.
	Holding
	// Watching lets it run. The key has a token by which a write can be noticed, but nothing is stored.
	Watching
	// Unordered lets it run. Nothing is stored, and no other process's write can be noticed.
	Unordered
)

// Claim is one producer's try for a key.
type Claim struct {
	Key       journal.Watch
	Read      store.Read // the latest
	Impatient bool       // it waits for no other process
	Standing  Standing
	Token     string // what the entry carries until another process writes the key

	lease  *lease
	behind string // the token that it last waited for
	waits  int
	losses int
}

// Taken reports whether r shows that another process is loading the key.
func (k *Keeper) Taken(r *store.Read) bool {
	return r.Stored().Claimed(r.At) && !strings.HasPrefix(r.Stored().Token(), k.id)
}

// TakenForLong reports whether that process is loading a large batch, whose claims would outlast it by far if it died.
func (k *Keeper) TakenForLong(r *store.Read) bool {
	return k.Taken(r) && r.Stored().Claim.Until > r.At.Add(k.length).Add(k.length)
}

// Waits reports whether c is to wait for another process, as far as its Read tells.
// A waiter that only ever saw others' claims would starve, so it counts them.
func (k *Keeper) Waits(c *Claim) bool {
	if !k.Taken(&c.Read) || c.Impatient {
		return false
	}
	if token := c.Read.Stored().Token(); token != c.behind {
		c.behind = token
		c.waits++
		if left := c.Read.Stored().Claim.Until.Left(); left > k.length+longestBatch {
			const warning = "a clock is wrong, or another process has a far longer Lease: its claim lasts too long"
			k.events.WarnKey(warning, c.Key.Name(), "left", left)
		}
	}
	return c.waits <= maxTries
}

// Poll returns the pause before a waiter's next read, after so many earlier ones.
func (k *Keeper) Poll(polls int) time.Duration {
	pause := min(firstPoll<<min(polls, 8), max(min(k.length/4, lastPoll), time.Millisecond))
	return pause - rand.N(pause/4) //nolint:gosec // It only keeps processes out of step.
}

// Lost reports whether c, which may be nil, has found its key changed since a read.
func (c *Claim) Lost() bool { return c != nil && c.losses > 0 }

// Abandon gives up c's lease, if it has one, without waiting for the release.
func (c *Claim) Abandon() {
	if l := c.leave(); l != nil {
		l.schedule()
	}
}

// leave returns c's lease if c was its last holder.
func (c *Claim) leave() *lease {
	l := c.lease
	c.lease = nil
	if l != nil && l.leave() {
		return l
	}
	return nil
}
