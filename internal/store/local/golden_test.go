package local

import (
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/cached/cached/internal/journal"
)

// golden pins each form of message. Released bytes stay here for good.
var golden = map[string]notice{
	"from=ID":                     everything,
	"from=ID&key=":                noticeOf(key("", journal.Removed)),
	"from=ID&key=a+b&key=%26%FF":  noticeOf(key("a b", journal.Removed), key("&\xff", journal.Removed)),
	"from=ID&tag=owner%3Aann":     noticeOf(tag("owner:ann", journal.Removed)),
	"from=ID&key=tom&tag=a&tag=b": noticeOf(key("tom", journal.Removed), tag("a", journal.Removed), tag("b", journal.Removed)),
	"from=ID&as=mark&tag=a":       noticeOf(tag("a", journal.Marked)),
	"from=ID&as=load&key=tom":     noticeOf(key("tom", journal.Reloaded)),
	"from=ID&as=load&key=a&key=b&as=mark&key=c&as=unset&key=d": noticeOf(
		key("a", journal.Reloaded), key("b", journal.Reloaded), key("c", journal.Marked), key("d", journal.Removed),
	),
}

func noticeOf(evictions ...eviction) notice { return notice{evictions: evictions} }

func key(name string, change journal.Change) eviction { return eviction{name: name, change: change} }

func tag(name string, change journal.Change) eviction {
	return eviction{name: name, ofTag: true, change: change}
}

// A reader may take a message's last change for all its names.
func TestGreatestChangeOfAMessageComesLast(t *testing.T) {
	n := noticeOf(key("a", journal.Removed), key("b", journal.Reloaded), key("c", journal.Marked))
	assert.Equal(t, []string{"from=ID&as=load&key=b&as=mark&key=c&as=unset&key=a"}, n.encode(sender{id: "ID"}))
}

func TestEachPartOfALongNoticeNamesItsChange(t *testing.T) {
	n := noticeOf(slices.Repeat([]eviction{key("a", journal.Marked)}, maxNames+1)...)
	messages := n.encode(sender{id: "ID"})
	assert.Equal(t, []string{"from=ID&as=mark&key=a"}, messages[1:])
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
