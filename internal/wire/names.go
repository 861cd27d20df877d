package wire

import "net/url"

// Names are what one cache calls its things on a server. After the prefix,
// only its entries start with its name, so no user's key is a record's.
type Names struct{ Prefix, Cache, Group string }

// Entries returns what stands before a key.
func (n Names) Entries() string { return n.Prefix + n.Cache + ":" }

// OwnRecords returns what stands before the cache's standby keys, and its tags if it has no group.
func (n Names) OwnRecords() string { return n.Prefix + ":" + n.Cache + ":" }

// Tags returns what stands before a tag in the key of its record.
func (n Names) Tags() string {
	if n.Group != "" {
		return n.Prefix + "::" + n.Group + ":"
	}
	return n.OwnRecords()
}

// Writes returns what stands before the records of recent writes.
func (n Names) Writes() string { return n.Prefix + ":::" + n.Cache + ":" }

// Channel returns the name of the cache's own channel.
func (n Names) Channel() string { return n.channel(n.Cache) }

// GroupChannel returns the name of its group's.
func (n Names) GroupChannel() string { return n.channel("::" + n.Group) }

// channel spells a name out as Redis would if there is a prefix, since that must come first.
func (n Names) channel(name string) string {
	if n.Prefix == "" {
		return name
	}
	return n.Prefix + "cached:{" + url.QueryEscape(name) + "}"
}
