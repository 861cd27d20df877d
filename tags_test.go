package cached_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
)

func TestInvalidationBeatsALoadInAnotherInstance(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.Tags = []string{"tag"}
		fleet, origin := Fleet(t, 2, opts), NewOrigin(t)
		for _, key := range []string{"alone", "followed"} {
			early := parked(t, Ask(t.Context(), fleet[0], key, origin.Produce))
			require.NoError(t, fleet[1].InvalidateTags(t.Context(), "tag"))
			want := ""
			if key == "followed" {
				want = "new"
				Serves(t, fleet[0], key, Value(want), want, cached.Loaded)
			}
			origin.Next().Return("old")
			early.Returns(t, "old", cached.Loaded)
			Holds(t, fleet[0], key, want)
			Holds(t, fleet[1], key, want)
		}
	})
}

func TestInvalidatedValueIsNoFallbackAndNoNotFound(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.Tags, opts.StaleIfError, opts.NotFoundFor = []string{"all"}, time.Hour, time.Hour
		c := New(t, opts)
		Set(t, c, "kept", "old", cached.Tags("own"))
		Ask(t.Context(), c, "absent", Failure(cached.ErrNotFound)).Ends(t, cached.ErrNotFound)
		require.NoError(t, c.InvalidateTags(t.Context(), "all"))
		Ask(t.Context(), c, "kept", Failure(ErrOrigin)).Ends(t, ErrOrigin)
		Serves(t, c, "absent", Value("v"), "v", cached.Loaded)
	})
}

func TestLostTagRecordInvalidates(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		c := New(t, opts)
		Set(t, c, "key", "v", cached.Tags("tag"))
		require.NoError(t, opts.Backend.Delete(t.Context(), ":"+c.Name()+":tag"))
		Holds(t, c, "key", "")
		Set(t, c, "other", "v", cached.Tags("tag"))
		Holds(t, c, "key", "")
	})
}

func TestNothingIsStoredIfATagCannotBeRead(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		c := New(t, cached.Options{Backend: spy, Tags: []string{"tag"}})
		spy.Fail(ErrBackend, OpGet)
		Serves(t, c, "key", Value("v"), "v", cached.Loaded)
		require.ErrorIs(t, c.Set(t.Context(), "key", "v"), ErrBackend)
		assert.Empty(t, spy.Raw(c.Name()+":key"))
	})
}

func TestTagsCostOneWriteAndUntaggedEntriesNothing(t *testing.T) {
	spy := NewSpy(t)
	c := New(t, cached.Options{Backend: spy})
	Set(t, c, "plain", "v")
	Holds(t, c, "plain", "v")
	assert.Equal(t, 1, spy.Count(OpGet))
	for _, key := range Numbers(100) {
		Set(t, c, key, "v", cached.Tags("tag"))
	}
	reads, writes := spy.Count(OpGet), spy.Count(OpSet)
	require.NoError(t, c.InvalidateTags(t.Context(), "tag"))
	assert.Equal(t, []int{reads, writes + 1, 0}, []int{spy.Count(OpGet), spy.Count(OpSet), spy.Count(OpDelete)})
}

func TestTwoInstancesAgreeOnANewTag(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		fleet := Fleet(t, 2, cached.Options{Backend: spy, Tags: []string{"tag"}})
		record := spy.PauseBefore(OpSwap)
		slow := parked(t, Ask(t.Context(), fleet[0], "a", Value("v")))
		Set(t, fleet[1], "b", "v")
		record.Release()
		slow.Ends(t, nil)
		Holds(t, fleet[1], "a", "v")
		Holds(t, fleet[0], "b", "v")
	})
}

func TestFrozenReadOfALoadsTagsLeavesALaterCallerItsTime(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		c, origin := New(t, cached.Options{Backend: spy, Tags: []string{"tag"}, LoadTimeout: time.Second}), NewOrigin(t)
		parked(t, Ask(t.Context(), c, "key", origin.Produce))
		miss := spy.PauseAfter(OpGet)
		late := parked(t, Ask(t.Context(), c, "key", origin.Produce))
		spy.PauseBefore(OpGet)
		miss.Release()
		pass(time.Second / 2)
		origin.Next().Return("v")
		late.Returns(t, "v", cached.Shared)
	})
}
