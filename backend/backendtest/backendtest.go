// Package backendtest is the conformance suite for a [backend.Backend].
package backendtest

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"math"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/noop"
)

// patience is how long the suite waits for something that must happen.
const patience = 10 * time.Second

// Run checks a backend against the contract, and each optional capability that it has.
//
// open returns the backend for one subtest, and Run closes it. The store need
// not be empty, but it should be one that the test started: the suite writes
// to it. It takes a few seconds of real time, to see keys expire.
func Run(t *testing.T, open func(t *testing.T) backend.Backend) {
	t.Helper()
	start := func(t *testing.T) *suite {
		t.Helper()
		s := &suite{T: t, b: open(t), prefix: rand.Text() + ":"}
		t.Cleanup(func() { s.must(s.b.Close()) })
		return s
	}
	probe := start(t).b
	if _, ok := probe.(*noop.Backend); ok {
		t.Run("StoresNothing", func(t *testing.T) { storesNothing(start(t)) })
		return
	}
	for _, c := range append(basicChecks(), capabilityChecks(probe)...) {
		t.Run(c.name, func(t *testing.T) { c.run(start(t)) })
	}
}

type check struct {
	name string
	run  func(*suite)
}

func basicChecks() []check {
	return []check{
		{"SetGetDelete", setGetDelete},
		{"AnyBytesAreAValue", anyBytesAreAValue},
		{"AnyStringIsAKey", anyStringIsAKey},
		{"KeepsNoCallersSlice", keepsNoCallersSlice},
		{"ExpiresButNeverEarly", expiresButNeverEarly},
		{"LargeValueIsStoredOrTooLarge", largeValueIsStoredOrTooLarge},
		{"ConcurrentCallsGetTheirOwnValues", concurrentCallsGetTheirOwnValues},
		{"CloseIsIdempotent", func(s *suite) { s.must(s.b.Close()) }},
	}
}

// suite is one subtest, with a backend and a prefix for its keys.
type suite struct {
	*testing.T
	b      backend.Backend
	prefix string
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

// wantExpiry waits for key to go, which must not be before earliest.
func (s *suite) wantExpiry(key string, earliest time.Time) {
	s.Helper()
	for time.Since(earliest) < patience {
		_, found, err := s.b.Get(s.Context(), key)
		s.must(err)
		if !found {
			if early := time.Until(earliest); early > time.Millisecond {
				s.Errorf("key %q expired %v early", key, early)
			}
			return
		}
		time.Sleep(10 * time.Millisecond)
	}
	s.Errorf("key %q did not expire", key)
}

func storesNothing(s *suite) {
	s.set("key", "value", 0)
	s.wantMissing("key")
	s.must(s.b.Delete(s.Context(), "key"))
}

func setGetDelete(s *suite) {
	key := s.prefix + "key"
	s.wantMissing(key)
	s.must(s.b.Delete(s.Context(), key))
	for _, value := range []string{"one", "two"} {
		s.set(key, value, 0)
		s.want(key, value)
	}
	s.must(s.b.Delete(s.Context(), key))
	s.wantMissing(key)
}

func anyBytesAreAValue(s *suite) {
	key := s.prefix + "key"
	for _, value := range []string{"", "\x00\xff", "a\r\nEND\r\n", "{\n}", `{"b":0,"d":1}`, strings.Repeat("x", 500<<10)} {
		s.set(key, value, 0)
		s.want(key, value)
	}
	s.must(s.b.Set(s.Context(), key, nil, 0))
	s.want(key, "")
}

// awkwardKeys returns distinct keys that a protocol or a shortening could confuse.
func (s *suite) awkwardKeys() []string {
	keys := []string{""}
	long := strings.Repeat("k", 64<<10)
	for _, key := range []string{
		"", " ", "a", "A", "a b", "a_b", "a%20b", "a\r\nflush_all\r\n", "\x00", "\x7f", "\xff", "\xfe", "ключ😀", "{a}1", "{a}2", "*", "a:b",
		long[:250-len(s.prefix)], long[:251-len(s.prefix)], long + "1", long + "2",
	} {
		keys = append(keys, s.prefix+key)
	}
	return keys
}

func anyStringIsAKey(s *suite) {
	keys := s.awkwardKeys()
	// Were a key to break the framing, a server would run this value as a command.
	value := func(i int) string { return fmt.Sprintf("flush_all\r\n%d", i) }
	s.set(s.prefix+"bystander", "here", 0)
	for i, key := range keys {
		s.set(key, value(i), 0)
	}
	for i, key := range keys {
		s.want(key, value(i))
		s.must(s.b.Delete(s.Context(), key))
		s.wantMissing(key)
	}
	s.want(s.prefix+"bystander", "here")
}

func keepsNoCallersSlice(s *suite) {
	key, value := s.prefix+"key", []byte("one")
	s.must(s.b.Set(s.Context(), key, value, 0))
	copy(value, "xxx")
	first, _, err := s.b.Get(s.Context(), key)
	s.must(err)
	s.set(key, "two", 0)
	s.want(key, "two")
	if string(first) != "one" {
		s.Errorf("a value read as %q, want %q", first, "one")
	}
}

func expiresButNeverEarly(s *suite) {
	const day, short = 24 * time.Hour, 300*time.Millisecond + 900*time.Microsecond
	lasting := []time.Duration{0, 30*day - time.Second, 30 * day, 31 * day, 50 * 365 * day, math.MaxInt64}
	for _, ttl := range lasting {
		s.set(s.prefix+ttl.String(), "old", time.Millisecond)
		s.set(s.prefix+ttl.String(), "new", ttl)
	}
	s.set(s.prefix+"negative", "old", 0)
	s.set(s.prefix+"negative", "new", -time.Nanosecond)
	s.wantMissing(s.prefix + "negative")

	start := time.Now()
	s.set(s.prefix+"tiny", "value", time.Nanosecond)
	s.set(s.prefix+"short", "value", short)
	s.wantExpiry(s.prefix+"short", start.Add(short))
	s.wantExpiry(s.prefix+"tiny", start)
	for _, ttl := range lasting {
		s.want(s.prefix+ttl.String(), "new")
	}
}

func largeValueIsStoredOrTooLarge(s *suite) {
	key, value := s.prefix+"key", bytes.Repeat([]byte("x"), 2<<20)
	if err := s.b.Set(s.Context(), key, value, 0); !errors.Is(err, backend.ErrTooLarge) {
		s.must(err)
		s.want(key, string(value))
	}
	s.set(key, "small", 0)
	s.want(key, "small")
}

func concurrentCallsGetTheirOwnValues(s *suite) {
	var wg sync.WaitGroup
	for worker := range 16 {
		wg.Go(func() {
			key := fmt.Sprint(s.prefix, worker)
			for round := range 20 {
				value := fmt.Sprint(worker, "/", round)
				if err := s.b.Set(s.Context(), key, []byte(value), time.Minute); err != nil {
					s.Error(err)
				}
				s.want(key, value)
			}
		})
	}
	wg.Wait()
}
