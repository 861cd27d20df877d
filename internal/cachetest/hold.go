package cachetest

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/cached/cached"
	_ "github.com/cached/cached/internal/testkit/seeded" // Every run tries the same cases.
)

// CheckHold runs random callers, departures and outcomes under every kind of
// Hold, and compares each caller's answer with a model's.
func CheckHold(t *testing.T, base cached.Options) {
	rapid.Check(t, func(rt *rapid.T) {
		opts := base
		opts.Hold = cached.Hold{
			Max:       rapid.IntRange(-1, 3).Draw(rt, "Max"),
			Fetches:   rapid.IntRange(0, 3).Draw(rt, "Fetches"),
			OwnResult: rapid.Bool().Draw(rt, "OwnResult"),
			OwnError:  rapid.Bool().Draw(rt, "OwnError"),
		}
		opts.Observer.OnEvent = noteMiss
		m := &holdModel{T: rt, cache: New(t, opts), hold: opts.Hold, stores: base.URL != "" || base.Backend != nil}
		defer m.cache.Close() //nolint:errcheck // The test's clean-up checks it.
		rt.Repeat(map[string]func(*rapid.T){
			"arrive": m.arrive, "arrive too": m.arrive, "arrive also": m.arrive,
			"leave": m.leave, "finish": m.finish, "unset": m.unset, "": m.check,
		})
		for len(m.running)+len(m.outrun) > 0 {
			m.finish(rt)
		}
		m.check(rt)
		require.Empty(rt, m.queue)
		require.Equal(rt, m.wantRuns, int(m.runs.Load()))
	})
}

// holdModel is what should be true of one key.
type holdModel struct {
	*rapid.T
	cache  *Cache
	hold   cached.Hold
	stores bool

	stored   string
	running  []*holdCaller // their producers run
	queue    []*holdCaller
	outrun   []*holdCaller // their producers run on after another's success, under OwnResult
	callers  int
	wantRuns int
	runs     atomic.Int64
}

// holdCaller is also its own context, by which it tells when it has begun to wait:
// after a miss, only the wait for a load asks for Done.
type holdCaller struct {
	context.Context
	cancel context.CancelFunc
	name   string
	call   *Call
	left   bool

	missed  atomic.Bool
	park    func()
	parked  chan struct{}
	started chan context.Context
	loadCtx context.Context
	outcome chan error
}

func (c *holdCaller) Done() <-chan struct{} {
	if c.missed.Load() {
		c.park()
	}
	return c.Context.Done()
}

func noteMiss(ctx context.Context, event cached.Event) {
	if c, ok := ctx.(*holdCaller); ok && event.Kind == cached.EventMiss {
		c.missed.Store(true)
	}
}

func (m *holdModel) arrive(*rapid.T) {
	m.callers++
	c := &holdCaller{name: fmt.Sprint("caller ", m.callers), parked: make(chan struct{}), started: make(chan context.Context, 1), outcome: make(chan error, 1)}
	c.Context, c.cancel = context.WithCancel(context.Background())
	c.park = sync.OnceFunc(func() { close(c.parked) })
	c.call = Ask(c, m.cache, "key", func(ctx context.Context) (string, error) {
		m.runs.Add(1)
		c.started <- ctx
		select {
		case err := <-c.outcome:
			return c.name, err
		case <-ctx.Done():
			return "", ctx.Err()
		}
	})
	switch {
	case m.stored != "":
		m.answer(c, m.stored, nil)
	case len(m.running) < max(m.hold.Fetches, 1):
		m.run(c)
	case m.hold.Max != 0 && len(m.queue) >= m.hold.Max:
		m.answer(c, "", cached.ErrHoldFull)
	default:
		Receive(m, c.parked)
		m.queue = append(m.queue, c)
	}
}

func (m *holdModel) run(c *holdCaller) {
	c.loadCtx = Receive(m, c.started)
	m.running = append(m.running, c)
	m.wantRuns++
}

// answer checks what c gets, unless it has left.
func (m *holdModel) answer(c *holdCaller, value string, err error) {
	if c.left {
		return
	}
	Receive(m, c.call.Done)
	require.ErrorIs(m, c.call.Err, err, c.name)
	if err == nil {
		require.Equal(m, value, c.call.Value, c.name)
	}
	c.left = true
	c.cancel()
}

func (m *holdModel) waiting() []*holdCaller {
	return slices.DeleteFunc(slices.Concat(m.running, m.queue, m.outrun), func(c *holdCaller) bool { return c.left })
}

func (m *holdModel) pick(from []*holdCaller) *holdCaller {
	if len(from) == 0 {
		m.Skip("nobody to pick")
	}
	return from[rapid.IntRange(0, len(from)-1).Draw(m.T, "which")]
}

func (m *holdModel) leave(*rapid.T) {
	c := m.pick(m.waiting())
	c.cancel()
	m.answer(c, "", context.Canceled)
	m.queue, m.outrun = without(m.queue, c), without(m.outrun, c)
	m.dispose()
}

// dispose expects the end of producers whose result nobody would get.
func (m *holdModel) dispose() {
	if m.stores || len(m.queue) > 0 || slices.ContainsFunc(m.running, func(c *holdCaller) bool { return !c.left }) {
		return
	}
	for _, c := range m.running {
		Receive(m, c.loadCtx.Done())
	}
	m.running = nil
}

func (m *holdModel) finish(*rapid.T) {
	c := m.pick(slices.Concat(m.running, m.outrun))
	err := rapid.SampledFrom([]error{nil, ErrOrigin, ErrOrigin, cached.ErrNotFound}).Draw(m.T, "outcome")
	c.outcome <- err
	Receive(m, c.loadCtx.Done()) // A producer's context ends once its result is settled.
	m.answer(c, c.name, err)
	if slices.Contains(m.outrun, c) {
		m.outrun = without(m.outrun, c)
		return
	}
	m.running = without(m.running, c)
	switch failed := err == ErrOrigin; { //nolint:errorlint // It was drawn from the list above.
	case failed && m.hold.OwnError && len(m.queue) > 0:
		m.run(m.queue[0])
		m.queue = m.queue[1:]
	case failed:
		m.serveQueue("", err)
	default:
		m.win(c.name, err)
	}
	m.dispose()
}

func (m *holdModel) win(value string, err error) {
	m.serveQueue(value, err)
	for _, c := range m.running {
		if m.hold.OwnResult && !c.left {
			m.outrun = append(m.outrun, c)
		} else {
			m.answer(c, value, err)
			Receive(m, c.loadCtx.Done())
		}
	}
	m.running = nil
	if m.stores && err == nil {
		m.stored = value
	}
}

func (m *holdModel) serveQueue(value string, err error) {
	for _, c := range m.queue {
		m.answer(c, value, err)
	}
	m.queue = nil
}

func (m *holdModel) unset(*rapid.T) {
	if m.stored == "" {
		m.Skip("nothing is stored")
	}
	require.NoError(m, m.cache.Unset(context.Background(), "key"))
	m.stored = ""
}

func (m *holdModel) check(*rapid.T) {
	for _, c := range m.waiting() {
		require.True(m, c.call.Pending(), "%s has an answer too soon", c.name)
	}
	got, _, err := m.cache.Get(context.Background(), "key")
	require.NoError(m, err)
	require.Equal(m, m.stored, got)
	require.Equal(m, m.wantRuns, int(m.runs.Load()), "producers run")
}

func without(callers []*holdCaller, gone *holdCaller) []*holdCaller {
	return slices.DeleteFunc(callers, func(c *holdCaller) bool { return c == gone })
}
