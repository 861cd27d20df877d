package tags

import (
	"math"
	"strconv"
	"strings"

	"github.com/cached/cached/internal/journal"
)

// forever is the expiry of a record that has none.
const forever = math.MaxInt64

// version is the content of a tag's record: token.invalidated.marked.until, with
// Unix milliseconds in base 36. To the first release all of it is one opaque token.
type version struct {
	token       string // new with each invalidation
	invalidated int64  // when that was; 0 if the record was made for a tag that had none
	marked      int64  // when it was last marked stale; it only grows
	until       int64  // when the record expires
	timeless    bool   // the first release wrote it: there is a token, and nothing else
}

func parseVersion(text string) version {
	token, rest, ok := strings.Cut(text, ".")
	v := version{token: token, timeless: !ok}
	for _, field := range [...]*int64{&v.invalidated, &v.marked, &v.until} {
		var digits string
		digits, rest, _ = strings.Cut(rest, ".")
		if digits != "" {
			*field, _ = strconv.ParseInt(digits, 36, 64) // What is unreadable counts as none.
		}
	}
	if v.until == 0 {
		v.until = forever
	}
	return v
}

func (v version) String() string {
	text := []byte(v.token)
	for _, ms := range [...]int64{v.invalidated, v.marked, v.until} {
		text = append(text, '.')
		if ms != 0 && ms != forever {
			text = strconv.AppendInt(text, ms, 36)
		}
	}
	return string(text)
}

// compare judges an entry that carries the version was.
func (r record) compare(was string) journal.Change {
	if !r.found {
		return journal.Removed
	}
	return Between(was, r.text)
}

// Between returns what has happened to a tag from one of its versions to a later one.
func Between(was, is string) journal.Change {
	if is == was {
		return journal.Unchanged
	}
	switch now, then := parseVersion(is), parseVersion(was); {
	case now.token != then.token:
		return journal.Removed
	case now.marked != then.marked:
		return journal.Marked
	}
	return journal.Unchanged
}

// Times returns when a version's tag was last invalidated and marked, in Unix milliseconds, or 0.
func Times(text string) (invalidated, marked int64) {
	v := parseVersion(text)
	return v.invalidated, v.marked
}

// since judges an entry that lacks the tag, whose value is from a time.
func (v version) since(ms int64) journal.Change {
	switch {
	case v.timeless, v.invalidated != 0 && v.invalidated >= ms:
		return journal.Removed
	case v.marked != 0 && v.marked >= ms:
		return journal.Marked
	}
	return journal.Unchanged
}
