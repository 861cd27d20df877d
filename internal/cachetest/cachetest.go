// Package cachetest holds what the tests of caches share, in this module and in
// the integration module. Its helpers work in real time and in a synctest bubble.
package cachetest

import (
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
)

// Patience is how long a test waits for something that must happen.
const Patience = 30 * time.Second

// ErrOrigin is the error of a producer that fails.
var ErrOrigin = errors.New("origin is down")

// Cache is the cache that most tests use.
type Cache = cached.Cache[string]

// Open returns a cache that the end of the test closes. It logs nothing unless opts has a Logger.
func Open[V any](t testing.TB, name string, opts cached.Options) *cached.Cache[V] {
	t.Helper()
	if opts.Logger == nil {
		opts.Logger = slog.New(slog.DiscardHandler)
	}
	c, err := cached.New[V](name, opts)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, c.Close()) })
	return c
}

// New is Open for strings, under a name that no other cache has.
func New(t testing.TB, opts cached.Options) *Cache {
	t.Helper()
	return Open[string](t, rand.Text(), opts)
}

// Fleet returns n instances of one cache.
func Fleet(t testing.TB, n int, opts cached.Options) []*Cache {
	t.Helper()
	fleet := []*Cache{New(t, opts)}
	for len(fleet) < n {
		fleet = append(fleet, Open[string](t, fleet[0].Name(), opts))
	}
	return fleet
}

// Value returns a producer of value.
func Value[V any](value V) cached.Producer[V] {
	return func(context.Context) (V, error) { return value, nil }
}

// Failure returns a producer that fails with err.
func Failure(err error) cached.Producer[string] {
	return func(context.Context) (string, error) { return "", err }
}

// Echo is a batch producer that gives each key its name behind "v-".
func Echo(_ context.Context, keys []string) (map[string]string, error) {
	values := map[string]string{}
	for _, key := range keys {
		values[key] = "v-" + key
	}
	return values, nil
}

// Set stores value under key.
func Set(t testing.TB, c *Cache, key, value string, opts ...cached.Option) {
	t.Helper()
	require.NoError(t, c.Set(t.Context(), key, value, opts...))
}

// Holds checks that c has want under key, or nothing if want is empty.
func Holds(t testing.TB, c *Cache, key, want string) {
	t.Helper()
	got, found, err := c.Get(t.Context(), key)
	require.NoError(t, err)
	require.Equal(t, want, got)
	require.Equal(t, want != "", found)
}

// Serves checks what GetOrElse returns for key, and from where.
func Serves(t testing.TB, c *Cache, key string, produce cached.Producer[string], want string, source cached.Source, opts ...cached.Option) {
	t.Helper()
	Ask(t.Context(), c, key, produce, opts...).Returns(t, want, source)
}

// Until waits for a condition that no channel tells of.
func Until(t testing.TB, what string, done func() bool) {
	t.Helper()
	for start := time.Now(); !done(); time.Sleep(min(time.Since(start)/10+100*time.Microsecond, 20*time.Millisecond)) {
		require.Less(t, time.Since(start), Patience, "gave up waiting until %s", what)
	}
}

// UntilHolds waits until c has want under key, or nothing if want is empty.
func UntilHolds(t testing.TB, c *Cache, key, want string) {
	t.Helper()
	Until(t, "the cache holds "+want, func() bool {
		got, _, err := c.Get(t.Context(), key)
		return err == nil && got == want
	})
}

// Receive returns the next value of ch.
func Receive[T any](t require.TestingT, ch <-chan T) (value T) {
	if h, ok := t.(interface{ Helper() }); ok {
		h.Helper()
	}
	timer := time.NewTimer(Patience)
	defer timer.Stop()
	select {
	case value = <-ch:
	case <-timer.C:
		require.Fail(t, "gave up waiting on a channel")
	}
	return value
}
