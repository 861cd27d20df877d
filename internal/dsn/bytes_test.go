package dsn

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func maxBytes(query string) (int64, error) {
	return Parse("memory://?"+query, func(u *URL) (int64, error) {
		return u.Bytes("max_bytes"), u.NoMoreParams("max_bytes")
	})
}

func TestSizesAreReadInTheirUnits(t *testing.T) {
	for text, want := range map[string]int64{
		"1": 1, "4096": 4096, "010": 10, "512B": 512, "2kB": 2000,
		"256MB": 256e6, "256mb": 256e6, "256%20MB": 256e6, "8GB": 8e9,
		"2KiB": 2048, "256MIB": 256 << 20, "8gib": 8 << 30, "1.5GiB": 3 << 29, "0.1MB": 1e5, "8.2MB": 8_200_000,
	} {
		got, err := maxBytes("max_bytes=" + text)
		require.NoError(t, err, text)
		assert.Equal(t, want, got, text)
	}
}

func TestAbsentSizeIsZero(t *testing.T) {
	got, err := maxBytes("")
	require.NoError(t, err)
	assert.Zero(t, got)
}

func TestBadSizeSaysWhatIsWanted(t *testing.T) {
	for _, text := range []string{
		"", "0", "0MB", "0.0001KB", "-1", "MB", "256M", "256Mi",
		"256MBs", "1,000", "1.000", "1.5", "1e6", "0x10", "NaN",
		"9223372036854775808", "9000000000GiB", strings.Repeat("9", 400), strings.Repeat("9", 400) + "XB",
	} {
		_, err := maxBytes("max_bytes=" + text)
		assert.EqualError(t, err, `parameter max_bytes is "`+text+`": want `+WantBytes)
	}
	_, err := maxBytes("max_bytes=1&max_bytes=2")
	assert.ErrorContains(t, err, "given 2 times")
}
