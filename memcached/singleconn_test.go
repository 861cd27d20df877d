package memcached

import (
	"bufio"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestOnlyAWholeItemIsRead(t *testing.T) {
	read := func(reply string) (string, []byte, error) { return readItem(bufio.NewReader(strings.NewReader(reply))) }
	const whole = "VALUE key 2 5\r\nEND\r\n\r\n"
	key, value, err := read(whole)
	require.NoError(t, err)
	assert.Equal(t, []string{"key", "END\r\n"}, []string{key, string(value)})

	bad := []string{
		"SERVER_ERROR out of memory\r\n", "ERROR a 1\r\nv\r\n", "VALUE key 1\r\nv\r\n", "VALUE key 0 -1\r\n\r\n",
		"VALUE key 0 1\r\nvv\r\n", "VALUE key 0 99999999999\r\n", strings.Repeat("x", 1<<20),
	}
	for n := range len(whole) {
		bad = append(bad, whole[:n])
	}
	for _, reply := range bad {
		_, _, err := read(reply)
		assert.Error(t, err, "%.40q", reply)
	}
}
