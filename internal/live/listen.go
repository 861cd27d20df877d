package live

import (
	"strings"
	"sync"

	"github.com/maypok86/otter/v2"

	"github.com/cached/cached/internal/clock"
)

type listeners struct{ sync.Map } // a set of *listener

type listener struct {
	prefix  string
	evicted func()
}

// Listen calls evicted for each item under prefix that is dropped for room before its time. It does so under a lock.
func (t *Table) Listen(prefix string, evicted func()) (stop func()) {
	l := &listener{prefix: prefix, evicted: evicted}
	t.listeners.Store(l, nil)
	return func() { t.listeners.Delete(l) }
}

func (all *listeners) deleted(e otter.DeletionEvent[string, any]) {
	if e.Cause != otter.CauseOverflow || itemOf(e.Value).Deadline() <= clock.Now() {
		return
	}
	for known := range all.Range {
		if l, ok := known.(*listener); ok && strings.HasPrefix(e.Key, l.prefix) {
			l.evicted()
		}
	}
}
