package local

import (
	"cmp"
	"net/url"
	"slices"
	"strings"

	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/store"
)

const (
	// maxMessage bounds a message in bytes, well below what makes Redis drop a subscriber.
	maxMessage = 1 << 20
	// maxNames bounds its keys and tags. A reader that uses url.ParseQuery takes more for one about everything.
	maxNames = 9000
)

// eviction tells other instances of the write of one key or tag.
type eviction struct {
	name   string
	ofTag  bool
	change journal.Change
}

// notice is the evictions of one message, or of one round of them. A message is a URL query:
//
//	db=0&from=ID&as=load&key=tom&as=unset&key=kit&key=bob
type notice struct {
	evictions []eviction
	all       bool // everything has been removed
}

var everything = notice{all: true}

// changeNames has the name of each change in a message. A reader takes one that it does not know for a removal.
var changeNames = [...]string{journal.Reloaded: "load", journal.Marked: "mark", journal.Removed: "unset"}

func (n *notice) empty() bool { return !n.all && len(n.evictions) == 0 }

func (n *notice) add(c *store.Change, ofTag bool) {
	n.evictions = append(n.evictions, eviction{name: c.Key.Name(), ofTag: ofTag, change: c.Effect})
}

// onlyLoads reports whether each of its writes only stored a load's result.
func (n *notice) onlyLoads() bool {
	return !n.all && !slices.ContainsFunc(n.evictions, func(e eviction) bool { return e.change != journal.Reloaded })
}

// sender is who publishes a message. Redis gives it to subscribers in every database.
type sender struct{ id, database string }

// encode returns one message, unless that would be too long. It sorts n: the greatest
// change comes last, so that a reader that takes the last one for all loses nothing.
func (n *notice) encode(from sender) (messages []string) {
	head := "from=" + url.QueryEscape(from.id)
	if from.database != "" {
		head = "db=" + url.QueryEscape(from.database) + "&" + head
	}
	slices.SortStableFunc(n.evictions, func(a, b eviction) int { return cmp.Compare(a.change, b.change) })
	for rest := n.evictions; len(rest) > 0 || messages == nil; {
		var message string
		message, rest = fillMessage(head, rest)
		messages = append(messages, message)
	}
	return messages
}

// fillMessage returns a message with the first of evictions, and those that it has no room for.
func fillMessage(head string, evictions []eviction) (_ string, rest []eviction) {
	message := append(make([]byte, 0, 256), head...)
	change := journal.Removed
	for i, e := range evictions {
		if i == maxNames || len(message) > maxMessage {
			return string(message), evictions[i:]
		}
		if e.change != change {
			change = e.change
			message = append(message, "&as="+changeNames[change]...)
		}
		if e.ofTag {
			message = append(message, "&tag="...)
		} else {
			message = append(message, "&key="...)
		}
		message = append(message, url.QueryEscape(e.name)...)
	}
	return string(message), nil
}

// decodeNotice takes a message that it cannot read, or that names nothing that it knows, for one about everything.
func decodeNotice(message string) (n notice, from sender) {
	n.evictions = make([]eviction, 0, min(strings.Count(message, "&"), maxNames))
	change := journal.Removed
	for pair := range strings.SplitSeq(message, "&") {
		name, escaped, _ := strings.Cut(pair, "=")
		value, err := url.QueryUnescape(escaped)
		n.all = n.all || err != nil
		switch name {
		case "key", "tag":
			n.evictions = append(n.evictions, eviction{name: value, ofTag: name == "tag", change: change})
		case "from":
			from.id = value
		case "db":
			from.database = value
		case "as":
			change = changeNamed(value)
		}
	}
	if n.all || n.empty() {
		return everything, from
	}
	return n, from
}

func changeNamed(name string) journal.Change {
	for change := journal.Reloaded; change < journal.Removed; change++ {
		if name == changeNames[change] {
			return change
		}
	}
	return journal.Removed
}

// concerns reports whether a message from s is about the copies of to.
func (s sender) concerns(to sender) bool {
	return s.id != to.id && (s.database == to.database || s.database == "" || to.database == "")
}
