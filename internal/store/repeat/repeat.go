// Package repeat sees to it that a removal which the backend failed still lands,
// and that this process serves nothing meanwhile that it was to remove.
package repeat

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/event"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/store"
)

const (
	firstPause = 50 * time.Millisecond
	lastPause  = 500 * time.Millisecond
	// patience bounds a repeat in a cache that has no Timeout.
	patience = time.Second
	// maxSingly bounds the tags that one repeat tries one by one. Each repeat has them in another order.
	maxSingly = 256
)

// Store repeats the user's writes that fail, each as a removal or as a mark.
type Store[V any] struct {
	store.Store[V]
	events     *event.Recorder
	timeout    func() time.Duration
	keys, tags debts

	life    context.Context
	end     context.CancelFunc
	mu      sync.Mutex
	stopped chan struct{} // of the goroutine that repeats, while there is one
}

// New returns s with repeats, each bounded by timeout.
func New[V any](s store.Store[V], timeout func() time.Duration, events *event.Recorder) *Store[V] {
	r := &Store[V]{Store: s, events: events, timeout: timeout}
	r.keys.accounts, r.tags.accounts = map[string]account{}, map[string]account{}
	r.life, r.end = context.WithCancel(context.Background()) //nolint:gosec // Close calls it.
	return r
}

func (s *Store[V]) owes() bool { return s.keys.count.Load()+s.tags.count.Load() > 0 }

// Peek implements store.Entries.
func (s *Store[V]) Peek(key string, tags []string) (*store.Entry[V], clock.Time, store.Origin) {
	if s.owes() {
		return nil, 0, store.FromBackend
	}
	return s.Store.Peek(key, tags)
}

// Get implements store.Entries. It asks about debts before it reads, since one may end during the read.
func (s *Store[V]) Get(ctx context.Context, key string, op store.Op) store.Read[V] {
	owed, paid := s.keys.of(key), s.tags.paid.Load()
	r := s.Store.Get(ctx, key, op)
	s.hide(&r, owed, paid, op)
	return r
}

// GetMany implements store.Entries.
func (s *Store[V]) GetMany(ctx context.Context, keys []string, op store.Op) []store.Read[V] {
	owed, paid := make([]debt, len(keys)), s.tags.paid.Load()
	for i, key := range keys {
		owed[i] = s.keys.of(key)
	}
	reads := s.Store.GetMany(ctx, keys, op)
	for i := range reads {
		s.hide(&reads[i], owed[i], paid, op)
	}
	return reads
}

// hide makes r what it would be if every debt were paid.
func (s *Store[V]) hide(r *store.Read[V], owed debt, paid uint64, op store.Op) {
	if r.Entry == nil {
		return
	}
	for _, tag := range r.Entry.Tags {
		owed = max(owed, s.tags.of(tag.Name))
	}
	for _, name := range op.Tags {
		owed = max(owed, s.tags.of(name))
	}
	switch {
	case owed == removal, len(r.Entry.Tags)+len(op.Tags) > 0 && s.tags.paid.Load() != paid:
		r.Entry = r.Entry.Hidden(r.Entry.Claim)
	case owed == mark:
		r.Entry = r.Entry.StaleAt(r.At)
	}
}

// Inspect implements store.Entries.
func (s *Store[V]) Inspect(ctx context.Context, key string, op store.Op) (store.Report, error) {
	r, err := s.Store.Inspect(ctx, key, op)
	owed := s.keys.of(key)
	for _, tag := range r.Tags {
		owed = max(owed, s.tags.of(tag.Name))
	}
	switch owed {
	case removal:
		r.Obstacle = store.Removing
	case mark:
		r.FreshUntil = min(r.FreshUntil, clock.Now())
	default:
	}
	return r, err
}

// Write implements store.Entries.
func (s *Store[V]) Write(ctx context.Context, changes []store.Change[V], op store.Op) {
	if len(changes) == 0 || changes[0].Mode == store.SwapClaim {
		s.Store.Write(ctx, changes, op)
		return
	}
	keys := make([]string, len(changes))
	for i, c := range changes {
		keys[i] = c.Key
	}
	began, err := s.keys.begin(ctx, keys, op)
	// A write whose context had ended did not wait for this write-back, which must neither
	// cancel its debt nor follow its repeat. From here on, the account keeps that order.
	for i := 0; op.Beaten != nil && i < len(keys); i++ {
		if op.Beaten(keys[i]) {
			changes[i].Mode = store.Local
		}
	}
	if err == nil {
		s.Store.Write(ctx, changes, op)
	}
	for i := range changes {
		c := &changes[i]
		if err != nil {
			c.Err = err
		}
		s.settle(ctx, s.keys.end(c.Key, began, debtOf(c.Mode), c.Err, op), c.Err)
	}
}

// Invalidate implements store.Store.
func (s *Store[V]) Invalidate(ctx context.Context, tags []string, how store.Mode, op store.Op) error {
	began, err := s.tags.begin(ctx, tags, op)
	if err == nil {
		err = s.Store.Invalidate(ctx, tags, how, op)
	}
	for _, tag := range tags {
		s.settle(ctx, s.tags.end(tag, began, debtOf(how), err, op), err)
	}
	return err
}

// settle follows a write that ended with err.
func (s *Store[V]) settle(ctx context.Context, fits bool, err error) {
	if !fits {
		s.events.Emit(ctx, event.DroppedRepeat, s.events.Start(), err)
		s.events.Warn("too many failed writes to repeat: older values may be served until they expire", "error", err)
	}
	if err == nil || !s.owes() {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopped == nil && s.life.Err() == nil {
		s.stopped = make(chan struct{})
		go s.keepRepeating(s.stopped)
	}
}

func (s *Store[V]) keepRepeating(stopped chan struct{}) {
	defer close(stopped)
	for pause := firstPause; clock.Sleep(s.life, pause); pause = min(2*pause, lastPause) {
		s.repeat(s.life, store.Op{Timeout: cmp.Or(s.timeout(), patience)})
		s.mu.Lock()
		if !s.owes() {
			s.stopped = nil
			s.mu.Unlock()
			return
		}
		s.mu.Unlock()
	}
}

// repeat tries each debt once. A failure needs no line in the log: its caller has had the error.
func (s *Store[V]) repeat(ctx context.Context, op store.Op) {
	start := s.events.Start()
	keys, done := s.keys.due()
	var changes []store.Change[V]
	for debt, names := range keys {
		for _, key := range names {
			changes = append(changes, store.Change[V]{Key: key, Mode: debt.mode()})
		}
	}
	s.Store.Write(ctx, changes, op)
	var landed []string
	for _, c := range changes {
		if c.Err == nil {
			landed = append(landed, c.Key)
		}
	}
	done(landed)
	for range len(landed) + s.repeatTags(ctx, op) {
		s.events.Emit(ctx, event.RepeatedWrite, start, nil)
	}
}

// repeatTags tries the tags that are owed, or only some, and returns how many landed. One whose
// server is down or refuses it must not keep the others owed, since their entries are hidden meanwhile.
func (s *Store[V]) repeatTags(ctx context.Context, op store.Op, only ...string) int {
	var landed, singly []string
	tags, done := s.tags.due(only...)
	for debt, names := range tags {
		switch err := s.Store.Invalidate(ctx, names, debt.mode(), op); {
		case err == nil:
			landed = append(landed, names...)
		case len(names) > 1 && ctx.Err() == nil && !errors.Is(err, fault.ErrTimeout): // Timeouts soon open the breaker.
			singly = append(singly, names...)
		}
	}
	done(landed)
	count := len(landed)
	for _, tag := range singly[:min(len(singly), maxSingly)] {
		count += s.repeatTags(ctx, op, tag)
	}
	return count
}

// Close makes one last try, within grace.
func (s *Store[V]) Close(grace time.Duration) {
	s.mu.Lock()
	s.end()
	stopped := s.stopped
	s.mu.Unlock()
	if stopped == nil {
		return
	}
	<-stopped
	ctx, cancel := context.WithTimeout(context.Background(), grace)
	defer cancel()
	if s.repeat(ctx, store.Op{Insist: true}); s.owes() {
		s.events.Warn("closed before some failed writes could be repeated", "keys", s.keys.count.Load(), "tags", s.tags.count.Load())
	}
}
