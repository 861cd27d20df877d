package local

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/cached/cached/internal/journal"
)

// golden pins each form of message. Released bytes stay here for good.
var golden = map[string]notice{
	"from=ID":                     everything,
	"from=ID&key=":                {Keys: []string{""}, Change: journal.Removed},
	"from=ID&key=a+b&key=%26%FF":  {Keys: []string{"a b", "&\xff"}, Change: journal.Removed},
	"from=ID&tag=owner%3Aann":     {Tags: []string{"owner:ann"}, Change: journal.Removed},
	"from=ID&key=tom&tag=a&tag=b": {Keys: []string{"tom"}, Tags: []string{"a", "b"}, Change: journal.Removed},
	"from=ID&as=mark&tag=a":       {Tags: []string{"a"}, Change: journal.Marked},
	"from=ID&as=load&key=tom":     {Keys: []string{"tom"}, Change: journal.Reloaded},
}

func TestGoldenMessagesAreWrittenAndRead(t *testing.T) {
	for first, want := range golden {
		for message, from := range map[string]sender{first: {"ID", ""}, "db=3&" + first: {"ID", "3"}} {
			assert.Equal(t, []string{message}, want.encode(from))
			for _, message := range []string{message, message + "&later=field"} {
				got, sentBy := decodeNotice(message)
				assert.Equal(t, want, got, message)
				assert.Equal(t, from, sentBy, message)
				assert.True(t, sentBy.concerns(sender{"OTHER", "3"}), message)
				assert.False(t, sentBy.concerns(sender{"ID", "3"}), message)
				assert.Equal(t, !strings.HasPrefix(message, "db="), sentBy.concerns(sender{"OTHER", "0"}), message)
			}
		}
	}
}
