package backend_test

import (
	"crypto/rand"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/noop"
)

func TestOpenPassesTheURLToItsScheme(t *testing.T) {
	scheme := "X" + rand.Text()
	var got string
	open := func(url string) (backend.Backend, error) {
		got = url
		return noop.New(), nil
	}
	backend.Register(scheme, open)
	url := strings.ToLower(scheme) + "://a:1,b"
	_, err := backend.Open(url)
	require.NoError(t, err)
	assert.Equal(t, url, got)

	assert.Panics(t, func() { backend.Register(scheme, open) })
	assert.Panics(t, func() { backend.Register(scheme+"2", nil) })
}

func TestOpenNamesTheCureButNoPassword(t *testing.T) {
	for url, want := range map[string]string{
		"rediss+cluster://:secret@host": `import _ "github.com/cached/cached/redis"`,
		"valkeys+sentinel://host":       `import _ "github.com/cached/cached/redis"`,
		"memcached://host":              `import _ "github.com/cached/cached/memcached"`,
		"mongo://:secret@host":          `unknown scheme "mongo": the registered ones are noop`,
		"user:secret@host":              "does not start with a scheme",
		"user:secret@host/x://":         "does not start with a scheme",
		"":                              "does not start with a scheme",
	} {
		_, err := backend.Open(url)
		require.ErrorContains(t, err, want)
		assert.NotContains(t, err.Error(), "secret")
	}
}
