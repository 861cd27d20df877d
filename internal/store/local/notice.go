package local

import (
	"net/url"
	"strings"

	"github.com/cached/cached/internal/journal"
)

const (
	// maxMessage bounds a message in bytes, well below what makes Redis drop a subscriber.
	maxMessage = 1 << 20
	// maxNames bounds its keys and tags. A reader that uses url.ParseQuery takes more for one about everything.
	maxNames = 9000
)

// notice tells other instances of a write.
type notice struct {
	Keys, Tags []string
	All        bool
	Change     journal.Change
}

var everything = notice{All: true, Change: journal.Removed}

// changeNames has the changes that are less than a removal. A reader that knows none of them takes each for one.
var changeNames = map[journal.Change]string{journal.Reloaded: "load", journal.Marked: "mark"}

func (n notice) empty() bool { return !n.All && len(n.Keys)+len(n.Tags) == 0 }

// sender is who publishes a message. Redis gives it to subscribers in every database.
type sender struct{ id, database string }

// encode returns one message, unless that would be too long.
func (n notice) encode(from sender) (messages []string) {
	head := "from=" + url.QueryEscape(from.id)
	if from.database != "" {
		head = "db=" + url.QueryEscape(from.database) + "&" + head
	}
	if name, ok := changeNames[n.Change]; ok {
		head += "&as=" + name
	}
	message, names := []byte(head), 0
	add := func(parameter string, values []string) {
		for _, value := range values {
			if names == maxNames || len(message) > maxMessage {
				messages = append(messages, string(message))
				message, names = message[:len(head)], 0
			}
			message = append(append(message, parameter...), url.QueryEscape(value)...)
			names++
		}
	}
	add("&key=", n.Keys)
	add("&tag=", n.Tags)
	return append(messages, string(message))
}

// decodeNotice takes a message that it cannot read, or that names nothing that it knows, for one about everything.
func decodeNotice(message string) (n notice, from sender) {
	n.Change = journal.Removed
	for pair := range strings.SplitSeq(message, "&") {
		name, escaped, _ := strings.Cut(pair, "=")
		value, err := url.QueryUnescape(escaped)
		n.All = n.All || err != nil
		switch name {
		case "key":
			n.Keys = append(n.Keys, value)
		case "tag":
			n.Tags = append(n.Tags, value)
		case "from":
			from.id = value
		case "db":
			from.database = value
		case "as":
			n.Change = changeNamed(value)
		}
	}
	if n.All || n.empty() {
		return everything, from
	}
	return n, from
}

func changeNamed(name string) journal.Change {
	for change, known := range changeNames {
		if name == known {
			return change
		}
	}
	return journal.Removed
}

// concerns reports whether a message from s is about the copies of to.
func (s sender) concerns(to sender) bool {
	return s.id != to.id && (s.database == to.database || s.database == "" || to.database == "")
}
