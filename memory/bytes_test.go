package memory_test

import (
	"context"
	"strconv"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/internal/cachetest"
	"github.com/cached/cached/internal/testkit"
	"github.com/cached/cached/memory"
)

const mib = 1 << 20

func TestBurstOfLargeValuesStaysWithinTwiceMaxBytes(t *testing.T) {
	const bound = 8 * mib
	type photos = cached.Cache[[]byte]
	photo := func(context.Context) ([]byte, error) { return make([]byte, mib), nil }
	for writer, write := range map[string]func(c *photos, key string) error{
		"Set":       func(c *photos, key string) error { return c.Set(t.Context(), key, make([]byte, mib)) },
		"GetOrElse": func(c *photos, key string) error { _, err := c.GetOrElse(t.Context(), key, photo); return err },
	} {
		shared, err := memory.New(memory.Options{MaxBytes: bound, Size: func(_ string, value any) int {
			return len(value.([]byte))
		}})
		require.NoError(t, err)
		for store, opts := range map[string]cached.Options{
			"URL": {URL: "memory://?max_bytes=8MiB"}, "Backend": {Backend: shared},
		} {
			t.Run(writer+" by "+store, func(t *testing.T) {
				c, before := cachetest.Open[[]byte](t, "photos", opts), testkit.HeapInUse()
				for burst := range 3 {
					var wg sync.WaitGroup
					for caller := range 4 {
						wg.Go(func() {
							for i := range 25 {
								assert.NoError(t, write(c, strconv.Itoa(100*burst+25*caller+i)))
							}
						})
					}
					wg.Wait()
					held := testkit.HeapInUse() - before
					assert.Less(t, held, int64(2*bound))
					assert.Greater(t, held, int64(bound/2), "it keeps what fits")
				}
			})
		}
		require.NoError(t, shared.Close())
	}
}

func TestURLWeighsAllThatAValueReaches(t *testing.T) {
	type album struct{ photos map[string][]byte }
	of := func(size int) *album { return &album{map[string][]byte{"tom": make([]byte, size)}} }
	c := cachetest.Open[*album](t, "albums", cached.Options{URL: "memory://?max_bytes=1MB"})
	require.NoError(t, c.Set(t.Context(), "key", of(999_000)))
	require.ErrorIs(t, c.Set(t.Context(), "key", of(1_000_000)), cached.ErrTooLarge)
	_, found, err := c.Get(t.Context(), "key")
	require.NoError(t, err)
	assert.False(t, found, "the older value")
}
