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

// checkOwnLimits has the release read a value that has a StaleIfError of its own, and was loaded within ReplicaLag of an Unset.
func (r rollout) checkOwnLimits(t *testing.T, url string) {
	server, err := backend.Open(url)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, server.Close()) })
	d := newDeployment(t, url)
	today := cachetest.Open[string](t, d.name, cached.Options{Backend: server, Expire: time.Hour, ReplicaLag: time.Minute})
	require.NoError(t, today.Unset(t.Context(), "k"))
	_, err = today.GetOrElse(t.Context(), "k", cachetest.Value("v"), cached.StaleIfError(time.Minute))
	require.NoError(t, err)
	require.NoError(t, today.Shutdown(t.Context()))

	stored, _, err := server.Get(t.Context(), d.name+":k")
	require.NoError(t, err)
	require.Contains(t, string(stored), `"k":`)
	require.Contains(t, string(stored), `"l":`)
	d.start(r.released, nil).gives("v", cached.Fresh, "load", newValue)
}
