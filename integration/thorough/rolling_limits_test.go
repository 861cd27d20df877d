//go:build thorough

package thorough

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/cachetest"
	_ "github.com/cached/cached/memcached"
	_ "github.com/cached/cached/redis"
)

func (r rollout) checkOwnLimits(t *testing.T, url string) {
	server, err := backend.Open(url)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, server.Close()) })
	d := newDeployment(t, url)
	today := cachetest.Open[string](t, d.name, cached.Options{Backend: server, Expire: time.Hour})
	require.NoError(t, today.Set(t.Context(), "k", "v", cached.StaleIfError(time.Minute), cached.ExpireAt(time.Now().Add(2*time.Hour))))

	stored, _, err := server.Get(t.Context(), d.name+":k")
	require.NoError(t, err)
	require.Contains(t, string(stored), `"k":`)
	require.Contains(t, string(stored), `"l":`)
	d.start(r.released, nil).gives("v", cached.Fresh, "load", newValue)
}
