package cached

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/coder"
	"github.com/cached/cached/internal/event"
	"github.com/cached/cached/internal/guard"
	"github.com/cached/cached/internal/live"
	"github.com/cached/cached/internal/load"
	"github.com/cached/cached/internal/load/lease"
	"github.com/cached/cached/internal/store"
	"github.com/cached/cached/internal/store/lag"
	"github.com/cached/cached/internal/store/local"
	"github.com/cached/cached/internal/store/ordered"
	"github.com/cached/cached/internal/store/tags"
	"github.com/cached/cached/internal/token"
	"github.com/cached/cached/memory"
	"github.com/cached/cached/noop"
)

const (
	// closeGrace bounds each of Close's waits, which a frozen server could prolong.
	closeGrace = 250 * time.Millisecond
	// maxPauses bounds the keys whose failed load is remembered, on a backend whose size is not known.
	maxPauses = 1 << 20
)

// wire builds the stack of stores and the load engine from the options.
func (c *core) wire(opts Options) error {
	c.events = newRecorder(c.name, opts)
	// The coder names each field once, so none of its warnings may be held back as a repeat.
	c.coder = coder.New(c.values.typ, opts.Codec, func(message string, args ...any) {
		c.events.Logger().Warn(message, args...)
	})
	b, err := c.open(opts)
	if err != nil {
		return err
	}
	if err := c.joinGroup(opts, b); err != nil {
		return err
	}
	config := load.Config{
		Events:       c.events,
		Isolate:      c.isolate,
		Equal:        c.equal,
		Panicked:     panicked,
		Plain:        &store.Extras{StaleIfError: opts.StaleIfError},
		PartSize:     guard.MaxPart,
		Parts:        guard.FewParts,
		Group:        opts.Group,
		ReplicaLag:   opts.ReplicaLag,
		Hold:         load.Hold(opts.Hold),
		MaxLoads:     opts.MaxLoads,
		MaxRefreshes: opts.MaxRefreshes,
		RetryAfter:   opts.RetryAfter,
		MaxPauses:    maxPauses,
		NotFoundFor:  opts.NotFoundFor,
		Jitter:       opts.Jitter,
	}
	c.canMark = c.guard.CanSwap()

	// These go by concrete type, so that a backend that wraps one sees every call.
	switch b := b.(type) {
	case *noop.Backend:
		c.onNoop(opts)
		config.KeepsNothing = true
		opts.Lease = 0
	case *memory.Backend:
		table := (*live.Table)(b)
		c.inMemory(table, opts)
		config.MaxPauses = cmp.Or(4*min(table.Options().MaxEntries, maxPauses), maxPauses)
	default:
		format := c.onServer(opts, config.Plain)
		config.Equal = func(cached, produced *store.Entry) bool {
			asRead := format.AsRead(&store.Change{Entry: produced})
			return c.equal(cached, cmp.Or(asRead, produced))
		}
		if !c.guard.Pipelines() || (opts.Lease > 0 && !c.guard.PipelinesSwaps()) {
			config.PartSize = 1
			config.Parts = guard.SingleParts
		}
	}
	config.Store = c.store
	config.Journal = c.journal
	config.Lag = c.lag
	config.StandsBy = func(key string, made clock.Time) bool {
		return clock.Now() < made.Add(opts.StandbyFor) && c.guard.Health(c.names.Entries()+key).Failing
	}
	config.InProcess = c.memory != nil || config.KeepsNothing
	if opts.Lease > 0 {
		if config.Leases, err = c.leases(opts, b); err != nil {
			return err
		}
	}
	c.loads = load.New(config)
	c.onClose(c.loads.Close)
	c.noteSpan(c.defaults.Load())
	c.group.add(c)
	c.onClose(func() { c.group.remove(c) })
	if opts.Observer.OnOpen != nil {
		if closed := opts.Observer.OnOpen(c.name, c.stats); closed != nil {
			c.onClose(closed)
		}
	}
	return nil
}

// open returns the backend, and puts the guard before it.
func (c *core) open(opts Options) (b backend.Backend, err error) {
	c.onClose(func() { c.workers.Wait(closeGrace) })
	b = opts.Backend
	if b == nil {
		if b, err = backend.Open(opts.URL); err != nil {
			return nil, err
		}
		c.onClose(func() { c.closeErr = b.Close() })
	}
	hooks := c.hooks()
	if _, inMemory := b.(*memory.Backend); opts.StandbyFor > 0 && !inMemory {
		hooks.Witness = c.names.OwnRecords() + "standby-" + token.New(16) + "-"
	}
	c.guard = c.newGuard(b, hooks)
	return b, nil
}

func (c *core) hooks() guard.Hooks {
	return guard.Hooks{
		Timeout: c.timeout,
		Down: func(server string, cause error) {
			c.events.Logger().Warn("cache server is down: skipping it", "server", server, "error", cause)
		},
		Up:     func(server string) { c.events.Logger().Info("cache server is back", "server", server) },
		Advise: func(advice string) { c.events.Logger().Warn(advice) },
	}
}

func (c *core) newGuard(b backend.Backend, hooks guard.Hooks) *guard.Guard {
	g := guard.New(b, &c.workers, hooks)
	c.onClose(g.Close)
	return g
}

// newBook returns the book of the tags in g's backend, which is table if it is in memory.
func (c *core) newBook(opts Options, g *guard.Guard, table *live.Table) *tags.Book {
	return tags.NewBook(tags.Config{
		Guard: g, Journal: c.journal, Log: &c.events.Log, Table: table,
		Names: c.names, Writer: c.group.writer, Memory: c.span, ReplicaLag: opts.ReplicaLag,
	})
}

// withLag returns s with records of its writes, which go to g's backend unless that is nil.
func (c *core) withLag(s store.Store, opts Options, g *guard.Guard) store.Store {
	c.lag = lag.New(c.names, opts.ReplicaLag, c.journal, g)
	c.onClose(c.lag.Close)
	return c.lag.Around(s)
}

func (c *core) onNoop(opts Options) {
	c.startJournal(0)
	c.canMark = true
	c.copies = newCopies(opts.Copy, false)
	c.inOrder(store.Noop{})
}

func (c *core) inMemory(table *live.Table, opts Options) {
	c.startJournal(opts.ReplicaLag)
	entries := store.NewSharedMemory(c.names, opts.Version, c.values.typ, table)
	others := c.guard
	if opts.Backend == nil && isMemoryURL(opts.URL) {
		entries = store.NewMemory(c.names, table.Options())
		c.onClose(entries.Close)
		others = nil
	}
	c.onClose(entries.Listen(c.events.Evicted))
	c.memory = entries
	c.localEntries = entries.Len
	c.copies = newCopies(opts.Copy, true)
	book := c.newBook(opts, c.guard, table)
	if records := c.group.records; records != nil {
		book = c.newBook(opts, c.newGuard(records, c.hooks()), (*live.Table)(records))
	}
	c.inOrder(c.withLag(tags.New(entries, book), opts, others))
}

// inOrder makes s, which is in this process, the cache's store.
func (c *core) inOrder(s store.Store) {
	orderedStore := ordered.New(s, ordered.Config{Journal: c.journal, Events: c.events})
	c.peeker = s
	c.store = orderedStore
	c.startRepeats(orderedStore)
}

func (c *core) onServer(opts Options, plain *store.Extras) *store.Format {
	copies := local.Config{
		Guard: c.guard, Events: c.events, Names: c.names,
		NearEntries: opts.Near.MaxEntries, StandbyFor: opts.StandbyFor, Writer: c.group.writer,
	}
	if copies.NearEntries > 0 {
		copies.NearFor = opts.Near.For
	}
	c.startJournal(max(copies.Life(), opts.ReplicaLag))
	copies.Journal = c.journal
	format := store.Format{
		Coder: c.coder, New: c.values.zero, Plain: plain,
		Version: opts.Version, CompressAbove: opts.CompressAbove, Swappable: opts.Lease > 0,
		Expire: func() time.Duration { return c.defaults.Load().Expire },
	}
	copies.AsRead = format.AsRead
	remote := store.NewRemote(c.names, c.guard, &c.events.Log, format)
	tagged := tags.New(remote, c.newBook(opts, c.guard, nil))
	orderedStore := ordered.New(c.withLag(tagged, opts, c.guard), ordered.Config{
		Journal: c.journal, Events: c.events, Guard: c.guard, Prefix: c.names.Entries(), TagPrefix: c.names.Tags(),
	})
	c.peeker = remote
	c.store = orderedStore
	keepsCopies := copies.Life() > 0
	if keepsCopies || (opts.Group != "" && c.guard.CanBroadcast()) { // Other members may keep copies.
		tier := local.New(orderedStore, copies)
		c.onClose(func() { tier.Close(closeGrace) })
		c.peeker = tier
		c.store = tier
		c.localEntries = tier.Len
	}
	c.copies = newCopies(opts.Copy, keepsCopies)
	c.startRepeats(orderedStore)
	return &format
}

func (c *core) startJournal(retention time.Duration) {
	c.journal = c.group.journal.Join(retention)
	c.onClose(c.journal.Close)
}

func (c *core) startRepeats(s *ordered.Store) {
	c.ordered = s
	s.Start(c.store, c.timeout)
	c.onClose(c.group.handOver)
	c.onClose(func() { s.Close(closeGrace) })
	c.onClose(c.awaitWrites)
}

// timeout is what a healthy server answers within, or 0.
// No server is to blame for missing a Timeout that lacks its unit.
func (c *core) timeout() time.Duration {
	if timeout := c.defaults.Load().Timeout; timeout >= leastTimeout {
		return timeout
	}
	return 0
}

// span is the longest life of an entry with any defaults that the cache has had. It is 0 if that is for ever.
func (c *core) span() time.Duration {
	if span := clock.Time(c.longestSpan.Load()); span != clock.Never {
		return time.Duration(span)
	}
	return 0
}

func (c *core) noteSpan(defaults *load.Settings) {
	span := int64(clock.Time(0).Deadline(c.loads.Span(defaults)))
	for was := c.longestSpan.Load(); was < span; was = c.longestSpan.Load() {
		if c.longestSpan.CompareAndSwap(was, span) {
			return
		}
	}
}

func (c *core) leases(opts Options, b backend.Backend) (*lease.Keeper, error) {
	if !c.guard.CanSwap() {
		return nil, fmt.Errorf("a Lease needs compare-and-swap, which %T lacks: %w", b, errors.ErrUnsupported)
	}
	if c.guard.ReadsReplicas() {
		c.events.Warn("Lease with reads from replicas: " +
			"one that lags can serve an older value, and make a key load twice")
	}
	keeper := lease.NewKeeper(c.store, c.journal, opts.Lease, c.guard.PipelinesSwaps(), c.events)
	c.onClose(func() { keeper.Close(closeGrace) })
	return keeper, nil
}

// onClose has Close call f, before those that were added earlier.
func (c *core) onClose(f func()) { c.closers = append(c.closers, f) }

func newRecorder(name string, opts Options) *event.Recorder {
	var hooks event.Hooks
	if onEvent := opts.Observer.OnEvent; onEvent != nil {
		hooks.OnEvent = func(ctx context.Context, kind event.Kind, took time.Duration, err error) {
			onEvent(ctx, Event{Cache: name, Kind: EventKind(kind), Duration: took, Err: err})
		}
	}
	if onLoad := opts.Observer.OnLoad; onLoad != nil {
		hooks.OnLoad = func(ctx context.Context, keys int, refresh bool) (context.Context, func(error)) {
			return onLoad(ctx, LoadInfo{Cache: name, Keys: keys, Refresh: refresh})
		}
	}
	if opts.Observer.OnLocalHits != nil {
		if count := opts.Observer.OnLocalHits(name); count != nil {
			hooks.OnLocalHit = func(kind event.Kind) { count(EventKind(kind)) }
		}
	}
	return event.NewRecorder(name, opts.Logger, hooks)
}
