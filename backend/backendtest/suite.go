package backendtest

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/cached/cached/backend"
)

const (
	// maxWait is how long the suite waits for something that must happen.
	maxWait = 10 * time.Second
	// pause is the time between two looks at something that is to change.
	pause = 10 * time.Millisecond
	// manyKeys is more keys than fit in two of the usual pages of 1,000.
	manyKeys = 2100
)

// suite is one subtest, with a backend and a prefix for its keys.
type suite struct {
	testing.TB // takes the findings

	t      *testing.T // for the hooks
	hooks  Hooks
	b      backend.Backend
	first  backend.Backend // opened before the subtests
	prefix string
}

func newSuite(
	report testing.TB, t *testing.T, open func(*testing.T) backend.Backend, hooks Hooks, first backend.Backend,
) *suite {
	s := &suite{TB: report, t: t, hooks: hooks, b: open(t), first: first, prefix: rand.Text() + ":"}
	closeAtEnd(s, s.b)
	return s
}

func closeAtEnd(t testing.TB, b backend.Backend) {
	t.Cleanup(func() {
		if err := b.Close(); err != nil {
			t.Errorf("Close: %v", err)
		}
	})
}

// peer returns another instance on the same store, or skips the check.
func (s *suite) peer() backend.Backend {
	if s.hooks.Peer != nil {
		peer := s.hooks.Peer(s.t, s.b)
		closeAtEnd(s, peer)
		return peer
	}
	s.set(s.prefix+"shared", "value", time.Minute)
	if _, found, _ := s.first.Get(s.Context(), s.prefix+"shared"); !found {
		s.Skip("it needs a second instance on the same store: set Hooks.Peer")
	}
	return s.first
}

// on returns the suite with another backend, and the same keys.
func (s *suite) on(b backend.Backend) *suite {
	other := *s
	other.b = b
	return &other
}

func (s *suite) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s *suite) set(key, value string, ttl time.Duration) {
	s.Helper()
	s.must(s.b.Set(s.Context(), key, []byte(value), ttl))
}

func (s *suite) want(key, want string) {
	s.Helper()
	if got, found, err := s.b.Get(s.Context(), key); err != nil || !found || string(got) != want {
		s.Errorf("Get(%.60q) = %.60q, %v, %v; want %.60q", key, got, found, err, want)
	}
}

func (s *suite) wantMissing(key string) {
	s.Helper()
	if got, found, err := s.b.Get(s.Context(), key); err != nil || found {
		s.Errorf("Get(%.60q) = %.60q, %v, %v; want a miss", key, got, found, err)
	}
}

// until waits for done, and reports whether that came.
func until(done func() bool) bool {
	for start := time.Now(); !done(); time.Sleep(pause) {
		if time.Since(start) > maxWait {
			return false
		}
	}
	return true
}

func receive[T any](s *suite, c <-chan T, what string) (value T) {
	s.Helper()
	select {
	case value = <-c:
	case <-time.After(maxWait):
		s.Fatalf("timed out waiting for %s", what)
	}
	return value
}

// awkwardKeys returns distinct keys that a protocol or a shortening could confuse.
func (s *suite) awkwardKeys() []string {
	keys := []string{""}
	long := strings.Repeat("k", 64<<10)
	for _, key := range []string{
		"", " ", "a", "A", "a b", "a_b", "a%20b", "a\r\nflush_all\r\n",
		"\x00", "\x7f", "\xff", "\xfe", "ключ😀", "{a}1", "{a}2", "*", "a:b",
		"a ", "a\x00b", "a\x00c", "é", "e\u0301", "'", "../a",
		long[:250-len(s.prefix)], long[:251-len(s.prefix)], long + "1", long + "2",
	} {
		keys = append(keys, s.prefix+key)
	}
	return keys
}

// spreadKeys returns the awkward keys and n more, to reach every server.
func (s *suite) spreadKeys(n int) []string {
	keys := s.awkwardKeys()
	for i := range n {
		keys = append(keys, fmt.Sprint(s.prefix, "spread", i))
	}
	return keys
}

// writer is one of the ways to store a value.
type writer struct {
	name  string
	write func(ctx context.Context, key string, value []byte, ttl time.Duration) error
}

// writers returns Set, and each capability that has to treat values and expiries as Set does.
func (s *suite) writers() []writer {
	writers := []writer{{"Set", s.b.Set}}
	if b, ok := s.b.(backend.MultiSetter); ok {
		setMany := func(ctx context.Context, key string, value []byte, ttl time.Duration) error {
			errs := b.SetMany(ctx, []backend.Item{{Key: key, Value: value, TTL: ttl}})
			if len(errs) != 1 {
				s.Fatalf("SetMany gave %d results for 1 item", len(errs))
			}
			return errs[0]
		}
		writers = append(writers, writer{"SetMany", setMany})
	}
	if b, ok := s.b.(backend.Swapper); ok {
		swap := func(ctx context.Context, key string, value []byte, ttl time.Duration) error {
			for range 2 { // The old value may expire after it is read.
				old, found, _ := s.b.Get(s.Context(), key) // If the store has failed, Swap must say so itself.
				if !found {
					old = nil
				}
				if swapped, err := b.Swap(ctx, key, old, value, ttl); swapped || err != nil {
					return err
				}
			}
			return errNotSwapped
		}
		writers = append(writers, writer{"Swap", swap})
	}
	return writers
}

var errNotSwapped = errors.New("got false and no error from Swap, though nobody else has the key")

// readers returns Get, and GetMany of one key if there is that, by name.
func (s *suite) readers() map[string]func(ctx context.Context, key string) backend.Result {
	readers := map[string]func(context.Context, string) backend.Result{}
	readers["Get"] = func(ctx context.Context, key string) (r backend.Result) {
		r.Value, r.Found, r.Err = s.b.Get(ctx, key)
		return r
	}
	if b, ok := s.b.(backend.MultiGetter); ok {
		readers["GetMany"] = func(ctx context.Context, key string) backend.Result {
			results := b.GetMany(ctx, []string{key})
			if len(results) != 1 {
				s.Fatalf("GetMany gave %d results for 1 key", len(results))
			}
			return results[0]
		}
	}
	return readers
}
