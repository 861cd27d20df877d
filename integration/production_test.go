package integration

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
)

// production returns the README's options, with Near. Timeout is longer than
// there, so that a server on a busy machine does not pass for a failing one.
func production(url string) cached.Options {
	return cached.Options{
		URL:          url,
		FreshFor:     time.Minute,
		Expire:       time.Hour,
		NotFoundFor:  10 * time.Second,
		Jitter:       0.1,
		Timeout:      time.Second,
		LoadTimeout:  5 * time.Second,
		StaleIfError: time.Hour,
		SoftTimeout:  500 * time.Millisecond,
		MaxLoads:     20,
		StandbyFor:   10 * time.Second,
		Lease:        2 * time.Second,
		Near:         cached.Near{MaxEntries: 10_000},
	}
}

// countingOrigin gives each key the value that Echo does.
type countingOrigin struct{ loads atomic.Int64 }

func (o *countingOrigin) read(ctx context.Context, c *Cache, key string) (string, error) {
	return c.GetOrElse(ctx, key, func(context.Context) (string, error) {
		o.loads.Add(1)
		return "v-" + key, nil
	})
}

// readAll asks for all of keys at once, and checks that each gets its value.
func (o *countingOrigin) readAll(t *testing.T, c *Cache, keys ...string) {
	t.Helper()
	calls := make([]*Call, len(keys))
	values := make([]string, len(keys))
	for i, key := range keys {
		calls[i] = Go(func() (err error) {
			values[i], err = o.read(t.Context(), c, key)
			return err
		})
	}
	for i, call := range calls {
		call.Ends(t, nil)
		require.Equal(t, "v-"+keys[i], values[i])
	}
}

// plainInstance returns another instance of c. It keeps no copies and announces nothing.
func plainInstance(t *testing.T, c *Cache, url string) *Cache {
	return Open[string](t, c.Name(), cached.Options{URL: url})
}
