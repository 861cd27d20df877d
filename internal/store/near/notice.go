package near

import (
	"net/url"
	"slices"
)

// maxMessage bounds the keys and tags of one message, in bytes, well below what makes Redis drop a subscriber.
const maxMessage = 1 << 20

// notice names the copies that a write has made obsolete.
type notice struct {
	Keys, Tags []string
	All        bool
}

func (n notice) empty() bool { return !n.All && len(n.Keys)+len(n.Tags) == 0 }

func (n notice) size() (bytes int) {
	for _, name := range slices.Concat(n.Keys, n.Tags) {
		bytes += len("&key=") + len(name)
	}
	return bytes
}

// sender is who publishes a message. Redis gives it to subscribers in every database.
type sender struct{ id, database string }

// encode returns one message, unless that would be too long.
func (n notice) encode(from sender) []string {
	values := url.Values{"from": {from.id}}
	if from.database != "" {
		values.Set("db", from.database)
	}
	if count := len(n.Keys) + len(n.Tags); !n.All && count > 1 && n.size() > maxMessage {
		keys := min(count/2, len(n.Keys))
		first, rest := notice{Keys: n.Keys[:keys], Tags: n.Tags[:count/2-keys]}, notice{Keys: n.Keys[keys:], Tags: n.Tags[count/2-keys:]}
		return append(first.encode(from), rest.encode(from)...)
	} else if !n.All {
		values["key"], values["tag"] = n.Keys, n.Tags
	}
	return []string{values.Encode()}
}

// decodeNotice takes a message that names nothing that it knows for one about everything.
func decodeNotice(message string) (n notice, from sender) {
	values, err := url.ParseQuery(message)
	n = notice{Keys: values["key"], Tags: values["tag"]}
	n.All = err != nil || n.empty()
	return n, sender{values.Get("from"), values.Get("db")}
}

// concerns reports whether a message from s is about the copies of to.
func (s sender) concerns(to sender) bool {
	return s.id != to.id && (s.database == to.database || s.database == "" || to.database == "")
}
