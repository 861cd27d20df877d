// Package testkit holds what this project's tests share.
package testkit

import (
	"encoding/json"
	"os"
	"path/filepath"
	"runtime"
	"testing"

	"github.com/stretchr/testify/require"
)

// Capture is one write by the Node.js cached package, as it reached memcached.
type Capture struct {
	Name  string
	Cache string
	Key   string
	Value any
	Opts  struct {
		FreshFor float64
		Expire   int
	}
	WrittenAtMs  int64  `json:"written_at_ms"`
	MemcachedKey string `json:"memcached_key"`
	Flags        uint32
	Payload      string
}

// Root returns the directory of the root module.
func Root() string {
	_, file, _, _ := runtime.Caller(0)
	return filepath.Join(filepath.Dir(file), "..", "..")
}

// ReadCaptures decodes a file of testdata/node-cached.
func ReadCaptures[T any](t testing.TB, name string) (captures T) {
	t.Helper()
	path := filepath.Join(Root(), "testdata", "node-cached", name)
	data, err := os.ReadFile(path) //nolint:gosec // A test names the file.
	require.NoError(t, err)
	require.NoError(t, json.Unmarshal(data, &captures))
	return captures
}
