package filebackend_test

import (
	"os"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/backend"
	"github.com/cached/cached/backend/backendtest"
	"github.com/cached/cached/examples/filebackend"
	"github.com/cached/cached/internal/cachetest"
)

func TestConformance(t *testing.T) {
	open := func(t *testing.T) backend.Backend { return filebackend.Dir(t.TempDir()) }
	backendtest.RunWith(t, open, backendtest.Hooks{
		// A Dir is only a path, so a copy of one is a second instance.
		Peer: func(_ *testing.T, b backend.Backend) backend.Backend { return b },
		Faulty: func(t *testing.T) (backend.Backend, func()) {
			dir := t.TempDir()
			return filebackend.Dir(dir), func() {
				require.NoError(t, os.RemoveAll(dir))
				require.NoError(t, os.WriteFile(dir, []byte("not a directory"), 0o600))
			}
		},
	})
}

func TestCacheRunsOnItsURL(t *testing.T) {
	cachetest.CheckBehaviour(t, cached.Options{URL: "file://" + t.TempDir()})
}
