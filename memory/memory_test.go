package memory_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/backend/backendtest"
	"github.com/cached/cached/memory"
)

func size(string, any) int { return 1 }

func TestConformance(t *testing.T) {
	for name, opts := range map[string]memory.Options{
		"entries": {}, "bytes": {MaxBytes: 1 << 20 * 15 / 8, Size: size},
	} {
		t.Run(name, func(t *testing.T) {
			backendtest.Run(t, func(t *testing.T) backend.Backend {
				b, err := memory.New(opts)
				require.NoError(t, err)
				return b
			})
		})
	}
}

func TestBadOptionsAreNamed(t *testing.T) {
	for want, opts := range map[string]memory.Options{
		"MaxEntries is negative":      {MaxEntries: -1},
		"MaxBytes is negative":        {MaxBytes: -1},
		"CleanupInterval is negative": {CleanupInterval: -1},
		"MaxBytes and Size":           {MaxBytes: 1},
	} {
		_, err := memory.New(opts)
		assert.ErrorContains(t, err, want)
	}
}

func TestBadURLsAreNamed(t *testing.T) {
	for url, want := range map[string]string{
		"memory://?max_entries=0":               `max_entries is "0"`,
		"memory://?max_entries=1&max_entries=2": "given 2 times",
		"memory://?cleanup_interval=5":          `cleanup_interval is "5"`,
		"memory://?max_entires=5":               `unknown parameter "max_entires"`,
		"memory://host":                         "takes no host",
	} {
		b, err := backend.Open(url)
		assert.ErrorContains(t, err, want)
		assert.Nil(t, b)
	}
}
