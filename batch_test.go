package cached_test

import (
	"context"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
)

type values = map[string]string

func TestBatchReadsInOneTrip(t *testing.T) {
	spy := NewSpy(t)
	c := New(t, cached.Options{Backend: spy})
	for trips := 1; trips <= 2; trips++ {
		assert.Len(t, AskMany(t.Context(), c, Echo, Numbers(500)...).Ends(t, nil).Values, 500)
		assert.Equal(t, trips, spy.Count(OpGet))
	}
	assert.Empty(t, AskMany(t.Context(), c, Echo).Ends(t, nil).Values)
	assert.EqualValues(t, 1, c.Stats().Loads)
}

func TestBatchSharesLoadsBothWaysAndStartsBeforeItWaits(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		c, origin := New(t, opts), NewOrigin(t)
		single := parked(t, Ask(t.Context(), c, "a", origin.Produce))
		batch := parked(t, AskMany(t.Context(), c, origin.ProduceMany, "a", "b", "c"))
		joiner := parked(t, Ask(t.Context(), c, "b", origin.Produce))
		singleLoad, batchLoad := origin.Next(), origin.Next()
		assert.Equal(t, []string{"b", "c"}, batchLoad.Keys)

		batchLoad.ReturnMany(values{"b": "B", "c": "C", "unasked": "U"}, nil)
		joiner.Returns(t, "B", cached.Shared)
		singleLoad.Return("A")
		single.Returns(t, "A", cached.Loaded)
		assert.Equal(t, values{"a": "A", "b": "B", "c": "C"}, batch.Ends(t, nil).Values)
		assert.Equal(t, 2, origin.Calls())
		Holds(t, c, "unasked", "")
	})
}

func TestBatchRefreshesItsStaleKeysInOneCall(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		c, origin := withStale(t, opts, "a", "b"), NewOrigin(t)
		Set(t, c, "c", "fresh")
		assert.Equal(t, values{"a": "old", "b": "old", "c": "fresh"}, AskMany(t.Context(), c, origin.ProduceMany, "a", "b", "c").Ends(t, nil).Values)
		refresh := origin.Next()
		assert.Equal(t, []string{"a", "b"}, refresh.Keys)
		refresh.ReturnMany(values{"a": "new"}, nil)
		synctest.Wait()
		Holds(t, c, "a", "new")
		Holds(t, c, "b", "")
		assert.Equal(t, 1, origin.Calls())
	})
}

func TestKeyThatABatchLeavesOutIsLoadedByItsOwnCaller(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.NotFoundFor = time.Hour
		c, origin := New(t, opts), NewOrigin(t)
		batch := parked(t, AskMany(t.Context(), c, origin.ProduceMany, "a", "b"))
		other := parked(t, AskMany(t.Context(), c, origin.ProduceMany, "b"))
		single := parked(t, Ask(t.Context(), c, "a", Value("own")))
		origin.Next().ReturnMany(nil, nil)
		assert.Empty(t, batch.Ends(t, nil).Values)
		assert.Empty(t, other.Ends(t, nil).Values)
		single.Returns(t, "own", cached.Loaded)
		assert.Equal(t, values{"a": "own"}, AskMany(t.Context(), c, origin.ProduceMany, "a", "b").Ends(t, nil).Values)
		assert.Equal(t, 1, origin.Calls())
	})
}

func TestBatchErrorComesWithTheValuesInHand(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.StaleIfError = time.Hour
		c, origin := New(t, opts), NewOrigin(t)
		Set(t, c, "hit", "v")
		Set(t, c, "kept", "old", cached.Expire(time.Millisecond))
		pass(time.Millisecond)
		batch := AskMany(t.Context(), c, origin.ProduceMany, "hit", "kept", "partial", "failed")
		origin.Next().ReturnMany(values{"partial": "p"}, ErrOrigin)
		assert.Equal(t, values{"hit": "v", "kept": "old", "partial": "p"}, batch.Ends(t, ErrOrigin).Values)
		Holds(t, c, "partial", "")

		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		assert.Equal(t, values{"hit": "v"}, AskMany(ctx, c, origin.ProduceMany, "hit", "slow").Ends(t, context.DeadlineExceeded).Values)
	})
}

func TestWriteDuringABatchBeatsOnlyItsKey(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		c, origin := New(t, opts), NewOrigin(t)
		batch := parked(t, AskMany(t.Context(), c, origin.ProduceMany, "a", "b"))
		require.NoError(t, c.Unset(t.Context(), "a"))
		origin.Next().ReturnMany(values{"a": "A", "b": "B"}, nil)
		assert.Len(t, batch.Ends(t, nil).Values, 2)
		Holds(t, c, "a", "")
		Holds(t, c, "b", "B")
	})
}

func TestNotFoundFromABatchOfSeveralIsItsErrorAndIsNotRemembered(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.NotFoundFor = time.Hour
		c, origin, gaveUp := New(t, opts), NewOrigin(t), fmt.Errorf("row b: %w", cached.ErrNotFound)
		batch := parked(t, AskMany(t.Context(), c, origin.ProduceMany, "a", "b", "c"))
		single := parked(t, Ask(t.Context(), c, "c", Value("own")))
		origin.Next().ReturnMany(values{"a": "A"}, gaveUp)
		assert.Equal(t, values{"a": "A"}, batch.Ends(t, gaveUp).Values)
		single.Returns(t, "own", cached.Loaded)
		assert.EqualValues(t, 1, c.Stats().LoadErrors)
		assert.Len(t, AskMany(t.Context(), c, Echo, "a", "b").Ends(t, nil).Values, 2)

		lone := AskMany(t.Context(), c, origin.ProduceMany, "a", "d")
		origin.Next().Fail(gaveUp)
		assert.Len(t, lone.Ends(t, nil).Values, 1)
		Ask(t.Context(), c, "d", Value("v")).Ends(t, cached.ErrNotFound)
	})
}

func TestBatchsProducerMayLoadManyOtherKeysButNotItsOwn(t *testing.T) {
	t.Parallel()
	c, keys := New(t, cached.Options{URL: "memory://"}), Numbers(40_000)
	call := AskMany(t.Context(), c, func(ctx context.Context, own []string) (values, error) {
		others, err := c.GetManyOrElse(ctx, keys[19_999:], Echo)
		assert.ErrorContains(t, err, "the key that it is loading")
		assert.Len(t, others, 20_000)
		return Echo(ctx, own)
	}, keys[:20_000]...)
	assert.Len(t, call.Ends(t, nil).Values, 20_000)
}
