package cached_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
)

func TestInspectFollowsAnEntrysLifeAndCountsNothing(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.FreshFor, opts.Expire, opts.StaleIfError = time.Second, 2*time.Second, time.Second
		c, start := New(t, opts), time.Now()
		Set(t, c, "key", "v", cached.Tags("a", "b"))
		for _, want := range []cached.EntryState{cached.EntryFresh, cached.EntryStale, cached.EntryKept} {
			info := must(c.Inspect(t.Context(), "key"))
			assert.Equal(t, want, info.State)
			assert.Equal(t, []time.Duration{0, time.Second, 2 * time.Second}, []time.Duration{info.Written.Sub(start), info.FreshUntil.Sub(start), info.ExpiresAt.Sub(start)})
			assert.True(t, info.Found && info.Size > 0)
			pass(time.Second)
		}
		assert.Equal(t, cached.EntryInfo{State: cached.EntryAbsent}, must(c.Inspect(t.Context(), "key")))

		Set(t, c, "key", "v", cached.Tags("a", "b"))
		require.NoError(t, c.InvalidateTags(t.Context(), "b"))
		info := must(c.Inspect(t.Context(), "key"))
		assert.Equal(t, cached.EntryInvalidated, info.State)
		assert.Equal(t, []cached.TagInfo{{Name: "a"}, {Name: "b", Invalidated: true}}, info.Tags)
		require.NoError(t, c.Ping(t.Context()))
		stats := c.Stats()
		assert.Equal(t, cached.Stats{LocalEntries: stats.LocalEntries}, stats)
	})
}

func TestInspectSaysWhyAnEntryIsNotServed(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		c := Open[kitten](t, "kittens", cached.Options{Backend: spy})
		for stored, want := range map[string]cached.EntryState{
			`junk`:                                 cached.EntryCorrupt,
			`{"b":1,"c":"T","u":946684801000}`:     cached.EntryLoading,
			`{"b":1,"x":946684801000,"n":true}`:    cached.EntryNotFound,
			`{"b":1,"x":5,"d":{}}`:                 cached.EntryExpired,
			`{"b":1,"v":"2","f":0,"e":{}}`:         cached.EntryOtherVersion,
			`{"b":0,"s":"AAAAAAAAAA","d":{"x":1}}`: cached.EntryOtherShape,
			"\xc1\x01\x00\x03raw\x02{}\x00":        cached.EntryOtherCodec,
		} {
			spy.Plant("kittens:key", stored)
			info := must(c.Inspect(t.Context(), "key"))
			assert.Equal(t, want, info.State, stored)
			assert.Equal(t, len(stored), info.Size)
			assert.Equal(t, want == cached.EntryLoading, !info.LeaseUntil.IsZero())
		}
		spy.Fail(ErrBackend, OpGet)
		_, err := c.Inspect(t.Context(), "key")
		require.ErrorIs(t, err, ErrBackend)
		require.ErrorIs(t, c.Ping(t.Context()), ErrBackend)
	})
}
