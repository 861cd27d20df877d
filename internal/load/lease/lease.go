// Package lease lets one process load a key for all that share a backend.
//
// A process claims the entry itself by compare-and-swap, and writes its result
// back the same way. Any other write removes the claim, so that the
// result cannot be stored, or marks it, so that the result is stored as stale.
package lease

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/store"
	"github.com/cached/cached/internal/wire"
)

const (
	firstRetry = 20 * time.Millisecond
	lastRetry  = 250 * time.Millisecond
)

// state is where a lease is in its life:
//
//	held ───────> ended      its result is stored, its release lands, or it is lost
//	  └> releasing ──┘       nobody holds it any more, and the release has yet to land
type state uint8

const (
	held state = iota
	releasing
	ended
)

// lease is this process's claim on one key. Its timer renews it while it is
// held, and repeats its release until that lands or the claim has lapsed.
//
// Its swaps may overlap. Each starts from the entry as last seen, and one that
// loses reads the entry again.
type lease struct {
	keeper     *Keeper
	key, token string
	terms      *Terms

	mu      sync.Mutex
	state   state
	holders int
	entry   *store.Entry // as last seen
	until   clock.Time   // when the latest claim that was sent lapses
	retry   time.Duration
	timer   *time.Timer
}

// Terms are what a load's claims have in common.
type Terms struct {
	Keys    int // how many there are
	Tags    []wire.Tag
	Expire  time.Duration // for a claimed entry that names no expiry
	NoStore bool          // no result will be stored, so nobody should wait for one
	Op      store.Op
}

// length is Lease, or more for a batch so large that renewing it would leave no time to claim or store it.
func (l *lease) length() time.Duration {
	return max(l.keeper.length, time.Duration(l.terms.Keys)*l.keeper.perKey)
}

// claim returns the claim to send now.
func (l *lease) claim() store.Claim {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.until = clock.Now().Add(l.length())
	if l.terms.NoStore {
		// Lapsed from the start, on any host's clock. It only shows that nobody has written the key.
		return store.Claim{Token: l.token, Until: l.until.Add(-l.length() - time.Minute/2)}
	}
	return store.Claim{Token: l.token, Until: l.until}
}

// lastSeen returns nil if there is no lease, or it has ended.
func (l *lease) lastSeen() *store.Entry {
	if l == nil {
		return nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.entry
}

// saw notes what the key holds. The lease ends if that is not its claim.
func (l *lease) saw(e *store.Entry) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if e.Token() == l.token && l.state != ended {
		l.entry = e
	} else {
		l.endLocked()
	}
}

// share adds a holder, who has read the claim in e.
func (l *lease) share(e *store.Entry) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.state != held || l.terms.NoStore {
		return false
	}
	l.holders++
	if l.entry == nil {
		l.entry = e // The claim has landed, and its reply is on the way.
	}
	return true
}

// leave takes a holder away, and reports whether the lease is now to be released.
func (l *lease) leave() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.holders--
	if l.holders > 0 || l.state != held {
		return false
	}
	l.state = releasing
	return true
}

// schedule sets the timer for what the present state needs.
func (l *lease) schedule() {
	l.mu.Lock()
	defer l.mu.Unlock()
	var after time.Duration
	switch {
	case l.state == held && !l.terms.NoStore:
		after = max(l.length()/3, time.Millisecond)
	case l.state == held, l.state == ended:
		return
	case l.retry > 0 && (l.until.Left() == 0 || l.keeper.closing.Load()):
		l.endLocked()
		return
	default:
		after = l.retry
		l.retry = min(max(2*l.retry, firstRetry), lastRetry)
	}
	if l.timer == nil {
		l.timer = time.AfterFunc(after, l.tick)
	} else {
		l.timer.Reset(after)
	}
}

func (l *lease) tick() {
	k := l.keeper
	k.upkeep <- struct{}{}
	defer func() { <-k.upkeep }()
	l.mu.Lock()
	state := l.state
	l.mu.Unlock()

	key := k.journal.Watch(l.key)
	defer key.Close()
	start := k.events.Start()
	c := []store.Change{{Key: key, Mode: store.SwapClaim}}
	k.swap(context.Background(), []*lease{l}, c, l.terms.Op, func(_ int, e *store.Entry) *store.Entry {
		if state == held {
			renewed := l.claim()
			renewed.Marked = e.Claim.Marked
			return e.WithClaim(renewed, l.terms.Tags)
		}
		return e.WithClaim(store.Claim{}, nil)
	})
	if err := c[0].Err; err != nil && !errors.Is(err, store.ErrConflict) {
		k.events.Swallowed(context.Background(), "claim", l.key, start, err)
	}
	l.schedule()
}

func (l *lease) endLocked() {
	if l.state == ended {
		return
	}
	l.state = ended
	l.entry = nil
	if l.timer != nil {
		l.timer.Stop()
	}
	l.keeper.forget(l)
}
