package spareclient

import (
	"context"
	"net"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/noop"
)

// deaf is a client that only Close can get out of a read of "hang".
type deaf struct {
	noop.Backend
	closed chan struct{}
	once   sync.Once
}

func (d *deaf) Get(_ context.Context, key string) ([]byte, bool, error) {
	if key == "hang" {
		<-d.closed
		return nil, false, net.ErrClosed
	}
	return []byte(key), true, nil
}

func (d *deaf) Close() error {
	d.once.Do(func() { close(d.closed) })
	return nil
}

func TestReadEndsAtOnceAndTheSpareRests(t *testing.T) {
	for cause := range 3 {
		synctest.Test(t, func(t *testing.T) {
			clients := 0
			c := New(func() backend.Backend { clients++; return &deaf{closed: make(chan struct{})} })
			defer c.Close()
			get := func(ctx, other context.Context, deadline clock.Time, key string) (r backend.Result) {
				r.Err = c.Use(ctx, other, deadline, func(ctx context.Context, client backend.Backend) (err error) {
					r.Value, r.Found, err = client.Get(ctx, key)
					return err
				})
				return r
			}
			reads := func() {
				require.True(t, c.Take())
				require.False(t, c.Take())
				assert.Equal(t, "key", string(get(t.Context(), t.Context(), clock.Never, "key").Value))
			}
			reads()
			reads()

			limits, start := [3]time.Duration{time.Hour, time.Hour, time.Hour}, time.Now()
			limits[cause] = time.Second
			ctx, cancel := context.WithTimeout(t.Context(), limits[0])
			defer cancel()
			other, cancel := context.WithTimeout(t.Context(), limits[1])
			defer cancel()
			require.True(t, c.Take())
			require.Error(t, get(ctx, other, clock.Now().Add(limits[2]), "hang").Err)
			assert.Equal(t, time.Second, time.Since(start))

			assert.False(t, c.Take())
			time.Sleep(restFor)
			reads()
			assert.Equal(t, 2, clients)
			c.Close()
			assert.False(t, c.Take())
		})
	}
}

func TestBackendThatWrapsAnotherHasNoSpare(t *testing.T) {
	type offering struct {
		noop.Backend
		Offer
	}
	b, c := &offering{}, New(nil)
	assert.Nil(t, Of(b, "key"))
	b.Offer = NewOffer(b, func(string) *Client { return c })
	assert.Same(t, c, Of(b, "key"))
	assert.Nil(t, Of(struct{ *offering }{b}, "key"))
	c.Close()
}
