package cachetest

import (
	"context"
	"errors"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/memory"
)

// ErrBackend is the error of a Spy that is told to fail.
var ErrBackend = errors.New("backend is broken")

// Op is a kind of operation on a Spy.
type Op string

// The operations. One on many keys counts once.
const (
	OpGet     Op = "get"
	OpSet     Op = "set"
	OpDelete  Op = "delete"
	OpSwap    Op = "swap"
	OpPublish Op = "publish"
)

// Spy is a backend of bytes in memory, whose operations a test can count, fail and
// pause. It forces races in the cache's own logic; what servers do is tested on servers.
type Spy struct {
	*memory.Backend
	t testing.TB

	mu     sync.Mutex
	counts map[Op]int
	errs   map[Op]error
	pauses map[Op]*Pause
	links  map[*link]bool
	delay  time.Duration
}

// Pause holds one operation. It ignores the operation's context, as a user's client may.
type Pause struct {
	after   bool
	reached chan struct{}
	release chan struct{}
	t       testing.TB
}

// NewSpy returns an empty backend that the end of the test closes.
func NewSpy(t testing.TB) *Spy {
	b, err := memory.New(memory.Options{})
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, b.Close()) })
	return &Spy{Backend: b, t: t, counts: map[Op]int{}, errs: map[Op]error{}, pauses: map[Op]*Pause{}, links: map[*link]bool{}}
}

// Count returns the number of such operations so far.
func (s *Spy) Count(op Op) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.counts[op]
}

// Fail makes such operations fail with err, or work again if it is nil.
func (s *Spy) Fail(err error, ops ...Op) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, op := range ops {
		s.errs[op] = err
	}
}

// Delay makes each operation take d before it takes effect.
func (s *Spy) Delay(d time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.delay = d
}

// PauseBefore holds the next such operation before it takes effect.
func (s *Spy) PauseBefore(op Op) *Pause { return s.pause(op, false) }

// PauseAfter holds the reply to the next such operation.
func (s *Spy) PauseAfter(op Op) *Pause { return s.pause(op, true) }

func (s *Spy) pause(op Op, after bool) *Pause {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pauses[op] = &Pause{after: after, reached: make(chan struct{}), release: make(chan struct{}), t: s.t}
	return s.pauses[op]
}

// Reached waits until the operation is held.
func (p *Pause) Reached() {
	p.t.Helper()
	Receive(p.t, p.reached)
}

// Release lets the operation go on.
func (p *Pause) Release() { close(p.release) }

func (p *Pause) hold(after bool) {
	if p == nil || p.after != after {
		return
	}
	close(p.reached)
	select {
	case <-p.release:
	case <-p.t.Context().Done():
	}
}

func (s *Spy) do(op Op, effect func() error) error {
	s.mu.Lock()
	s.counts[op]++
	pause := s.pauses[op]
	err := s.errs[op]
	delay := s.delay
	delete(s.pauses, op)
	s.mu.Unlock()
	time.Sleep(delay)
	pause.hold(false)
	if err == nil {
		err = effect()
	}
	pause.hold(true)
	return err
}

// Raw returns the bytes under a whole key, unseen by the spy.
func (s *Spy) Raw(key string) string {
	value, _, _ := s.Backend.Get(context.Background(), key) // Memory cannot fail.
	return string(value)
}

// Plant stores bytes under a whole key, unseen by the spy.
func (s *Spy) Plant(key, value string) {
	require.NoError(s.t, s.Backend.Set(context.Background(), key, []byte(value), 0))
}

// Get implements [backend.Backend].
func (s *Spy) Get(ctx context.Context, key string) (value []byte, found bool, err error) {
	r := s.GetMany(ctx, []string{key})[0]
	return r.Value, r.Found, r.Err
}

// GetMany implements [backend.MultiGetter].
func (s *Spy) GetMany(ctx context.Context, keys []string) []backend.Result {
	results := make([]backend.Result, len(keys))
	err := s.do(OpGet, func() error {
		for i, key := range keys {
			results[i].Value, results[i].Found, _ = s.Backend.Get(ctx, key) // Memory cannot fail.
		}
		return nil
	})
	for i := range results {
		results[i].Err = err
	}
	return results
}

// Set implements [backend.Backend].
func (s *Spy) Set(ctx context.Context, key string, value []byte, ttl time.Duration) error {
	return s.do(OpSet, func() error { return s.Backend.Set(ctx, key, value, ttl) })
}

// Delete implements [backend.Backend].
func (s *Spy) Delete(ctx context.Context, key string) error {
	return s.do(OpDelete, func() error { return s.Backend.Delete(ctx, key) })
}

// Swap implements [backend.Swapper].
func (s *Spy) Swap(ctx context.Context, key string, old, value []byte, ttl time.Duration) (swapped bool, err error) {
	err = s.do(OpSwap, func() (err error) {
		swapped, err = s.Backend.Swap(ctx, key, old, value, ttl)
		return err
	})
	return swapped, err
}
