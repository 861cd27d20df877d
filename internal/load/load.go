// Package load turns a miss into a value: it decides who runs a producer, who
// waits, who gets which result, and what may be stored.
//
//   - A job is one call of a producer, on one goroutine. It is for one key, or for many.
//   - A run is a job's part for one key, and a waiter is a caller's.
//   - A flight is the waiters of one key who share a result, and the run that makes it.
//   - A line is the flights of one key, oldest first. Mostly there is one.
//
// A miss goes from [Engine.Load] through line.join to job.load, which reads from top to bottom.
//
// Keys are spread over shards. A shard's lock guards its lines, and every flight, run and waiter in them.
// It is taken before a gatherer's lock, then a job's, and last those of the limit and the journal.
package load

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/event"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/load/lease"
	"github.com/cached/cached/internal/load/limit"
	"github.com/cached/cached/internal/store"
	"github.com/cached/cached/internal/store/lag"
)

// Config is what an Engine is made of. Most of it is cached.Options.
type Config struct {
	Store   store.Store
	Journal *journal.Journal
	Leases  *lease.Keeper // nil if each process loads for itself
	Lag     *lag.Log      // nil if the origin has none
	Events  *event.Recorder

	// Isolate returns what to keep of a producer's value, which the producer may go on to change.
	Isolate func(*store.Entry) (*store.Entry, error)
	// Equal reports whether a producer's value is the one that the cache has.
	Equal func(cached, produced *store.Entry) bool
	// Panicked returns the error of a producer that panicked.
	Panicked func(value any, stack []byte) error
	// StandsBy reports whether a value of key that dates from made may be served unchecked, since its server fails.
	StandsBy func(key string, made clock.Time) bool
	// Plain is the extras of an entry without tags.
	Plain *store.Extras
	// A batch is claimed, written and freed in parts of PartSize keys, Parts at a time.
	PartSize, Parts int
	// InProcess is set if no operation of the store ever waits.
	InProcess bool
	// KeepsNothing is set if no result outlasts its callers.
	KeepsNothing bool

	Group        string
	ReplicaLag   time.Duration
	Hold         Hold
	MaxLoads     int
	MaxRefreshes int
	RetryAfter   time.Duration
	MaxPauses    int
	NotFoundFor  time.Duration
	Jitter       float64
}

// Engine runs the loads of one cache.
type Engine struct {
	Config
	shards    [256]shard
	fleet     fleet
	limit     *limit.Limit
	pauses    pauses
	refreshes atomic.Int64 // jobs that count towards MaxRefreshes
	audits    audits
	work      *work
	uncached  atomic.Pointer[Engine] // nil until it is asked for

	life context.Context
	end  context.CancelFunc
}

// New returns an idle engine.
func New(config Config) *Engine {
	return newEngine(context.Background(), config, limit.New(config.MaxLoads), &work{idle: make(chan struct{})})
}

func newEngine(life context.Context, config Config, places *limit.Limit, w *work) *Engine {
	config.Hold.Fetches = max(config.Hold.Fetches, 1)
	e := &Engine{Config: config, fleet: solo{}, limit: places, work: w}
	if config.Leases != nil {
		e.fleet = leased{config.Leases}
	}
	e.pauses.init(config.RetryAfter, config.MaxPauses)
	e.life, e.end = context.WithCancel(life)
	e.life.Done() // Its channel is made now, or it would belong to the first synctest bubble that asks.
	return e
}

// Uncached returns the engine for when the cache is off. It has no store, but the same
// journal and the same places under MaxLoads. It hears of writes, and of Close, through e.
func (e *Engine) Uncached() *Engine {
	if e.uncached.Load() == nil {
		config := e.Config
		config.Store = store.Noop{}
		config.Leases = nil
		config.InProcess = true
		config.KeepsNothing = true
		e.uncached.CompareAndSwap(nil, newEngine(e.life, config, e.limit, e.work))
	}
	return e.uncached.Load()
}

// Written follows a write of a key. It cancels the loads that this has left useless, and ends the key's pause.
func (e *Engine) Written(c *store.Change) {
	key := c.Key.Name()
	e.Unpause(key)
	if !c.Receipt.Watched {
		return
	}
	if uncached := e.uncached.Load(); uncached != nil {
		uncached.Written(c)
	}
	s := e.shardOf(key)
	s.mu.Lock()
	defer s.mu.Unlock()
	if l := s.lines[key]; l != nil {
		l.advance()
	}
}

// Unpause ends the pause that followed a failed load of key.
func (e *Engine) Unpause(key string) { e.pauses.lift(key) }

// WrittenMany is Written after a write of tags, or of everything.
func (e *Engine) WrittenMany() {
	e.eachLine((*line).advance)
	if uncached := e.uncached.Load(); uncached != nil {
		uncached.WrittenMany()
	}
}

// Close cancels every job, and releases every waiter with ErrClosed. It does not wait for producers.
func (e *Engine) Close() {
	e.end()
	if uncached := e.uncached.Load(); uncached != nil {
		uncached.Close()
	}
	jobs := map[*job]bool{}
	e.eachLine(func(l *line) {
		for r := range l.runs {
			jobs[r.job] = true
		}
		l.advance()
	})
	for j := range jobs {
		j.abort(fault.ErrClosed)
	}
	e.pauses.table.Close()
}

func (e *Engine) named(err error) error { return fault.Named(e.Events.Cache(), err) }

// Request is what a caller offers to do for the keys that it wants. It has one producer,
// which returns entries that have nothing but a Value.
type Request struct {
	Settings
	One func(ctx context.Context) (*store.Entry, error)
	// Many returns an entry for each key, or nil for one that it leaves out. Its error may be a KeyErrors.
	Many func(ctx context.Context, keys []Key) ([]*store.Entry, error)
	// Each, in place of Many, has a batch's keys loaded one by one.
	Each func(ctx context.Context, key Key) (*store.Entry, error)
	// Arg, if set, returns what a key stands for.
	Arg func(name string) any
	// Gather, if set, has Many called for the keys of several requests at once.
	Gather *Gatherer

	sharing sharing
}

// Key is a key as a producer gets it.
type Key struct {
	Name string
	Arg  any // a loader's own key
}

func (r *Request) key(name string) Key {
	if r.Arg == nil {
		return Key{Name: name}
	}
	return Key{Name: name, Arg: r.Arg(name)}
}

// sharing is who else has the use of a caller's producer.
type sharing uint8

const (
	shared sharing = iota // other callers, and the cache
	shadow                // only the cache; the caller takes nobody else's result either
	alone                 // nobody
)

// single returns the request for one key of a batch that has Each.
func (r *Request) single(name string) *Request {
	each := r.Each
	key := r.key(name)
	one := func(ctx context.Context) (*store.Entry, error) { return each(ctx, key) }
	return &Request{Settings: r.Settings, One: one, sharing: r.sharing}
}

// own returns a copy that refers to nothing of the caller's.
func (r *Request) own() Request {
	own := *r
	own.Tags = Distinct(r.Tags)
	return own
}

// Miss is what a caller read for a key, where that may call for its producer: nothing, a stale entry, or one to audit.
type Miss struct {
	Key   journal.Watch // opened before the read, and closed by the caller
	Read  store.Read
	Audit bool // if the entry is fresh, it is to be compared with the origin's
}

// need is what the cache wants of a producer. A later read can change it:
//
//	audit ──> renew                      the entry is no longer fresh
//	audit ──> nothing                    its result cannot be compared
//	fill, renew ──> nothing              in shadow, another load has done it
type need uint8

const (
	fill    need = iota // the key has no value
	renew               // it has a stale one
	audit               // it has a fresh one, to compare
	nothing             // only the caller wants the result
)

func (m *Miss) need() need {
	switch state := m.Read.State(); {
	case state == store.Missing:
		return fill
	case state == store.Stale:
		return renew
	case m.Audit && auditable(&m.Read):
		return audit
	}
	return nothing
}

// auditable reports whether a fresh entry is one that the origin should agree with.
func auditable(read *store.Read) bool {
	return read.Verdict != store.NotMine && read.From != store.FromStandby && read.Entry.Lag == journal.Unchanged
}

// Due reports whether the cache wants the key's producer called.
func (m *Miss) Due() bool { return m.need() != nothing }
