package cachetest

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
)

// CheckBehaviour checks what a cache does on every backend that stores. It opens
// many caches with opts, which must all reach the same store.
func CheckBehaviour(t *testing.T, opts cached.Options) {
	for name, check := range map[string]func(*testing.T, cached.Options){
		"AnyStringIsAKey":                  anyStringIsAKey,
		"ZeroValuesAreValues":              zeroValuesAreValues,
		"MissesShareOneLoad":               missesShareOneLoad,
		"StaleIsServedWhileOneRefreshRuns": staleIsServedWhileOneRefreshRuns,
		"DeadlinesAreFinerThanASecond":     deadlinesAreFinerThanASecond,
		"NotFoundIsRemembered":             notFoundIsRemembered,
		"WritesBeatLoads":                  writesBeatLoads,
		"TagsInvalidate":                   tagsInvalidate,
		"ClearRemovesOnlyItsOwnKeys":       clearRemovesOnlyItsOwnKeys,
		"BatchesLoadOnlyWhatIsMissing":     batchesLoadOnlyWhatIsMissing,
		"SimultaneousReadsGetTheirOwn":     simultaneousReadsGetTheirOwn,
	} {
		t.Run(name, func(t *testing.T) { check(t, opts) })
	}
}

func anyStringIsAKey(t *testing.T, opts cached.Options) {
	c := New(t, opts)
	long := strings.Repeat("k", 64<<10)
	keys := []string{"", " ", ":", "a b", "a\r\nflush_all\r\n", "\x00", "\xff", "{a}", "*", "é世😀", long, long[1:], long[:250]}
	for i, key := range keys {
		Set(t, c, key, fmt.Sprint(i))
	}
	for i, key := range keys {
		Holds(t, c, key, fmt.Sprint(i))
		require.NoError(t, c.Unset(t.Context(), key))
		Holds(t, c, key, "")
	}
	require.ErrorIs(t, c.Set(t.Context(), long+"k", "v"), cached.ErrTooLarge)
}

func zeroValuesAreValues(t *testing.T, opts cached.Options) {
	c := Open[any](t, New(t, opts).Name(), opts)
	for i, value := range []any{0.0, false, "", nil} {
		require.NoError(t, c.Set(t.Context(), fmt.Sprint(i), value))
		got, info, err := c.GetOrElseInfo(t.Context(), fmt.Sprint(i), Value[any]("loaded"))
		require.NoError(t, err)
		assert.Equal(t, value, got)
		assert.Equal(t, cached.Fresh, info.Source)
	}
}

func missesShareOneLoad(t *testing.T, opts cached.Options) {
	c, origin := New(t, opts), NewOrigin(t)
	var calls []*Call
	for range 100 {
		calls = append(calls, Ask(t.Context(), c, "key", origin.Produce))
	}
	origin.Next().Return("v")
	for _, call := range calls {
		assert.Equal(t, "v", call.Ends(t, nil).Value)
	}
	assert.Equal(t, 1, origin.Calls())
	Holds(t, c, "key", "v")
}

func staleIsServedWhileOneRefreshRuns(t *testing.T, opts cached.Options) {
	c, origin := New(t, opts), NewOrigin(t)
	Set(t, c, "key", "old", cached.FreshFor(time.Millisecond))
	time.Sleep(2 * time.Millisecond)
	for range 20 {
		Serves(t, c, "key", origin.Produce, "old", cached.Stale)
	}
	origin.Next().Return("new")
	UntilHolds(t, c, "key", "new")
	assert.Equal(t, 1, origin.Calls())
}

func deadlinesAreFinerThanASecond(t *testing.T, opts cached.Options) {
	opts.StaleIfError = time.Hour
	c := New(t, opts)
	Set(t, c, "short", "v", cached.Expire(5*time.Millisecond))
	Set(t, c, "long", "v", cached.Expire(50*365*24*time.Hour))
	Set(t, c, "months", "v", cached.Expire(60*24*time.Hour))
	time.Sleep(5 * time.Millisecond)
	Holds(t, c, "short", "")
	Serves(t, c, "short", Failure(ErrOrigin), "v", cached.Fallback)
	Holds(t, c, "long", "v")
	Holds(t, c, "months", "v")
}

func notFoundIsRemembered(t *testing.T, opts cached.Options) {
	opts.NotFoundFor = time.Hour
	c := New(t, opts)
	Ask(t.Context(), c, "key", Failure(cached.ErrNotFound)).Ends(t, cached.ErrNotFound)
	Ask(t.Context(), c, "key", Value("v")).Ends(t, cached.ErrNotFound)
	Holds(t, c, "key", "")
	Set(t, c, "key", "v")
	Holds(t, c, "key", "v")
}

func writesBeatLoads(t *testing.T, opts cached.Options) {
	opts.Tags = []string{"tag"}
	c := New(t, opts)
	origin := NewOrigin(t)
	ctx := t.Context()
	for want, write := range map[string]func(key string) error{
		"set":        func(key string) error { return c.Set(ctx, key, "set") },
		"unset":      func(key string) error { return c.Unset(ctx, key) },
		"invalidate": func(string) error { return c.InvalidateTags(ctx, "tag") },
		"clear":      func(string) error { return c.Clear(ctx) },
	} {
		early := Ask(ctx, c, want, origin.Produce)
		load := origin.Next()
		if err := write(want); errors.Is(err, errors.ErrUnsupported) {
			load.Return("old")
			continue
		} else {
			require.NoError(t, err)
		}
		assert.Equal(t, want, Ask(ctx, c, want, Value(want)).Ends(t, nil).Value)
		load.Return("old")
		early.Returns(t, "old", cached.Loaded)
		Holds(t, c, want, want)
	}
}

func tagsInvalidate(t *testing.T, opts cached.Options) {
	c := New(t, opts)
	odd := "a b\r\n\"&={x}\xff" + strings.Repeat("t", 300)
	Set(t, c, "both", "v", cached.Tags("one", odd))
	Set(t, c, "one", "v", cached.Tags("one"))
	Set(t, c, "none", "v")
	Holds(t, c, "both", "v")
	require.NoError(t, c.InvalidateTags(t.Context(), odd, "unused"))
	Holds(t, c, "both", "")
	Holds(t, c, "one", "v")
	Holds(t, c, "none", "v")
	Serves(t, c, "both", Value("new"), "new", cached.Loaded, cached.Tags(odd))
	Holds(t, c, "both", "new")
}

func clearRemovesOnlyItsOwnKeys(t *testing.T, opts cached.Options) {
	base := New(t, opts).Name()
	for _, name := range []string{"*", "?", "[a-z]", `\`, "{a}"} {
		c := Open[string](t, base+name, opts)
		other := Open[string](t, base+"a", opts)
		longer := Open[string](t, base+name+"a", opts)
		Set(t, other, "0", "v", cached.Tags("tag"))
		Set(t, longer, "0", "v", cached.Tags("tag"))
		AskMany(t.Context(), c, Echo, Numbers(50)...).Ends(t, nil)
		err := c.Clear(t.Context())
		if errors.Is(err, errors.ErrUnsupported) {
			require.ErrorContains(t, err, "Options.Tags")
			Holds(t, c, "0", "v-0")
			return
		}
		require.NoError(t, err)
		left, err := c.GetMany(t.Context(), Numbers(50))
		require.NoError(t, err)
		assert.Empty(t, left)
		Holds(t, other, "0", "v")
		Holds(t, longer, "0", "v")
	}
}

func batchesLoadOnlyWhatIsMissing(t *testing.T, opts cached.Options) {
	opts.Tags = []string{"tag"}
	c := New(t, opts)
	origin := NewOrigin(t)
	keys := Numbers(100)
	want, _ := Echo(t.Context(), keys)
	AskMany(t.Context(), c, Echo, keys[:40]...).Ends(t, nil)

	call := AskMany(t.Context(), c, origin.ProduceMany, slices.Concat(keys, keys, []string{"absent"})...)
	load := origin.Next()
	assert.ElementsMatch(t, slices.Concat(keys[40:], []string{"absent"}), load.Keys)
	load.ReturnMany(maps.Clone(want), nil)
	assert.Equal(t, want, call.Ends(t, nil).Values)

	got, err := c.GetMany(t.Context(), append(keys, "absent"))
	require.NoError(t, err)
	assert.Equal(t, want, got)
}

func simultaneousReadsGetTheirOwn(t *testing.T, opts cached.Options) {
	c, keys := New(t, opts), Numbers(300)
	AskMany(t.Context(), c, Echo, keys...).Ends(t, nil)
	calls := map[string]*Call{}
	for _, key := range keys {
		calls[key] = Ask(t.Context(), c, key, func(context.Context) (string, error) { return "", ErrOrigin })
	}
	for key, call := range calls {
		call.Returns(t, "v-"+key, cached.Fresh)
	}
}

// Numbers returns the keys "0" to n-1.
func Numbers(n int) []string {
	keys := make([]string, n)
	for i := range keys {
		keys[i] = fmt.Sprint(i)
	}
	return keys
}
