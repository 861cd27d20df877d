package filebackend_test

import (
	"testing"

	"github.com/cached/cached"
	"github.com/cached/cached/backend"
	"github.com/cached/cached/backend/backendtest"
	"github.com/cached/cached/examples/filebackend"
	"github.com/cached/cached/internal/cachetest"
)

func TestConformance(t *testing.T) {
	backendtest.Run(t, func(t *testing.T) backend.Backend { return filebackend.Dir(t.TempDir()) })
}

func TestCacheRunsOnItsURL(t *testing.T) {
	cachetest.CheckBehaviour(t, cached.Options{URL: "file://" + t.TempDir()})
}
