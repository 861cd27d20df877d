// Package load turns a miss into a value: it decides who runs a producer, who
// waits, who gets which result, and what may be stored.
//
// A flight is the load of one key. A job is one call of a producer, and has a
// run in each flight that it serves: one for a single read, many for a batch.
// A caller has a waiter in each flight that it wants. Start at job.load.
package load

import (
	"cmp"
	"context"
	"math/rand/v2"
	"strings"
	"sync/atomic"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/event"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/load/lease"
	"github.com/cached/cached/internal/store"
	"github.com/cached/cached/internal/wire"
)

// Config is what an Engine is made of. Most of it is cached.Options.
type Config[V any] struct {
	Store  store.Store[V]
	Leases *lease.Keeper[V] // nil if each process loads for itself
	Events *event.Recorder
	// Isolate returns what to keep of a producer's value, which the producer may go on to change.
	Isolate func(V) (V, error)
	// Panicked returns the error of a producer that panicked.
	Panicked func(value any, stack []byte) error
	// PartSize is how many keys of a batch are claimed, written and freed together.
	PartSize int
	// KeepsNothing is set if no result outlasts its callers.
	KeepsNothing bool
	// InProcess is set if no operation of the store ever waits.
	InProcess bool

	Hold         Hold
	MaxLoads     int
	MaxRefreshes int
	RetryAfter   time.Duration
	MaxPauses    int
	StaleIfError time.Duration
	NotFoundFor  time.Duration
	Jitter       float64
}

// Hold is cached.Hold.
type Hold struct {
	Max       int
	Fetches   int
	OwnResult bool
	OwnError  bool
}

// Engine runs the loads of one cache, and orders its writes with them.
type Engine[V any] struct {
	Config[V]
	table         table[V]
	fleet         fleet[V]
	pauses        pauses
	room          *room
	invalidations invalidations
	refreshes     atomic.Int64
	awaited       func(key string) bool // the table's method, bound once so that a miss allocates nothing for it

	life context.Context
	end  context.CancelCauseFunc
}

// New returns an idle engine.
func New[V any](config Config[V]) *Engine[V] {
	config.Hold.Fetches = max(config.Hold.Fetches, 1)
	e := &Engine[V]{Config: config, fleet: solo[V]{config.Store}, room: newRoom(config.MaxLoads)}
	if config.Leases != nil {
		e.fleet = leased[V]{config.Leases}
	}
	e.awaited = e.table.awaited
	e.pauses.init(config.RetryAfter, config.MaxPauses)
	e.invalidations.add(nil)
	e.life, e.end = context.WithCancelCause(context.Background())
	e.life.Done() // Its channel is made now, or it would belong to the first synctest bubble that asks.
	return e
}

// Close cancels every job, and releases every waiter with ErrClosed. It does not wait for producers.
func (e *Engine[V]) Close() {
	e.end(fault.ErrClosed)
	for _, j := range e.table.jobs() {
		j.end(fault.ErrClosed)
	}
	e.pauses.table.Close()
}

func (e *Engine[V]) named(err error) error { return fault.Named(e.Events.Cache(), err) }

// DefaultTimeout is the LoadTimeout of a cache that names none.
const DefaultTimeout = time.Minute

// Settings are those of one call, as in cached.Defaults. Their Tags never change.
type Settings struct {
	FreshFor    time.Duration
	Expire      time.Duration
	Timeout     time.Duration
	LoadTimeout time.Duration
	Tags        []string
	NoStore     bool
	SoftTimeout time.Duration
}

// ReadOp is for a caller's read, which skips a server that is down.
func (s *Settings) ReadOp() store.Op { return store.Op{Timeout: s.Timeout, Tags: s.Tags} }

// WriteOp is for the writes that the user asks for, which are always tried.
func (s *Settings) WriteOp() store.Op { return store.Op{Timeout: s.Timeout, Insist: true} }

// briefOp is for the steps before a producer, which must leave it time even if the backend is frozen.
func (s *Settings) briefOp() store.Op {
	op := store.Op{Timeout: s.Timeout, Tags: s.Tags, Direct: true}
	if share := s.LoadTimeout / 4; share > 0 && (op.Timeout == 0 || op.Timeout > share) {
		op.Timeout = share
	}
	return op
}

// writeBackOp always has a timeout, since writes to the key wait for it.
func (j *job[V]) writeBackOp() store.Op {
	return store.Op{Timeout: cmp.Or(j.Timeout, max(j.LoadTimeout, DefaultTimeout)), Beaten: j.engine.awaited}
}

// Request is what a caller offers to do for the keys that it wants. It has one producer.
type Request[V any] struct {
	Settings
	One  func(ctx context.Context) (V, error)
	Many func(ctx context.Context, keys []string) (map[string]V, error)
	// Each, in place of Many, has a batch's keys loaded one by one.
	Each func(ctx context.Context, key string) (V, error)
	// Gather, if set, has Many called for the keys of several requests at once.
	Gather *Gatherer[V]
}

// single returns the request for one key of a batch that has Each.
func (r *Request[V]) single(key string) *Request[V] {
	each, key := r.Each, strings.Clone(key)
	return &Request[V]{Settings: r.Settings, One: func(ctx context.Context) (V, error) { return each(ctx, key) }}
}

// own returns a copy that refers to nothing of the caller's.
func (r *Request[V]) own() *Request[V] {
	own := *r
	own.Tags = Distinct(r.Tags)
	return &own
}

// Miss is what a caller read for a key that was missing or stale.
type Miss[V any] struct {
	Key  string
	Mark Mark // from before the read
	Read store.Read[V]
}

// Span is the longest time from the start of a load until its entry is gone. It is 0 if that is never.
func (c *Config[V]) Span(s *Settings) time.Duration {
	if s.Expire == 0 {
		return 0
	}
	load := s.LoadTimeout
	if load < 0 {
		load = time.Hour
	}
	return time.Duration(max(clock.Time(s.Expire).Add(c.StaleIfError), clock.Time(c.NotFoundFor)).Add(load))
}

// NewEntry returns an entry of value, with deadlines that start now.
func (e *Engine[V]) NewEntry(value V, s *Settings, tags []wire.Tag) *store.Entry[V] {
	freshFor, expire := s.FreshFor, s.Expire
	if e.Jitter > 0 {
		// One share for both, so that jitter never puts Expire before FreshFor.
		share := e.Jitter * rand.Float64() //nolint:gosec // Not a secret.
		shorten := func(d time.Duration) time.Duration {
			return max(d-time.Duration(float64(d)*share), min(d, time.Millisecond))
		}
		freshFor, expire = shorten(freshFor), shorten(expire)
	}
	now := clock.Now()
	entry := &store.Entry[V]{Value: value, FreshUntil: now.Deadline(freshFor), ExpiresAt: now.Deadline(expire), Made: now, Written: now, Extras: store.Plain}
	entry.KeepUntil = entry.ExpiresAt.Add(e.StaleIfError)
	if len(tags) > 0 {
		entry.Extras = &store.Extras{Tags: tags}
	}
	return entry
}

// newNotFound returns an entry that remembers ErrNotFound, or nil if that is not to be remembered.
func (e *Engine[V]) newNotFound(tags []wire.Tag) *store.Entry[V] {
	if e.NotFoundFor == 0 {
		return nil
	}
	now := clock.Now()
	until := now.Add(e.NotFoundFor)
	return &store.Entry[V]{FreshUntil: until, ExpiresAt: until, KeepUntil: until, Written: now, Extras: &store.Extras{Kind: store.NotFound, Tags: tags}}
}
