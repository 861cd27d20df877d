package near

import "net/url"

// notice names the copies that a write has made obsolete.
type notice struct {
	Keys, Tags []string
	All        bool
}

func (n notice) empty() bool { return !n.All && len(n.Keys)+len(n.Tags) == 0 }

func (n notice) encode(sender string) string {
	values := url.Values{"from": {sender}, "key": n.Keys, "tag": n.Tags}
	if n.All || len(n.Keys)+len(n.Tags) > maxOwed {
		values = url.Values{"from": {sender}}
	}
	return values.Encode()
}

// decodeNotice takes a message that names nothing that it knows for one about everything.
func decodeNotice(message string) (n notice, sender string) {
	values, err := url.ParseQuery(message)
	n = notice{Keys: values["key"], Tags: values["tag"]}
	n.All = err != nil || n.empty()
	return n, values.Get("from")
}
