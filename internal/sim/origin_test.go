package sim

import (
	"fmt"
	"strings"
	"sync"
)

// origin is the rows that producers read.
type origin struct {
	mu     sync.Mutex
	rows   map[string]row
	copies int
}

type row struct {
	version int
	deleted bool
}

// change gives a row its next version.
func (o *origin) change(key string, deleted bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.rows[key] = row{version: o.rows[key].version + 1, deleted: deleted}
}

// read returns a row, and an ID that no other read has, such as a.v3.17.
func (o *origin) read(key string) (id string, deleted bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.copies++
	r := o.rows[key]
	return fmt.Sprintf("%s.v%d.%d", key, r.version, o.copies), r.deleted
}

// versionOf returns the part of an ID that all reads of one version of a row share.
func versionOf(id string) string { return id[:max(strings.LastIndex(id, "."), 0)] }

var padding = strings.Repeat("-", 48)

// valueOf returns a value that is worth compressing, and whose ID shows in any codec's bytes.
func valueOf(id string) string { return "[" + id + "]" + padding }

func idOf(value string) string {
	_, rest, _ := strings.Cut(value, "[")
	id, _, _ := strings.Cut(rest, "]")
	return id
}
