package load

import (
	"slices"
	"sync/atomic"
)

// invalidations is a list that only grows at its end. A job holds the end as it
// was when its producer started, so what no job can reach is collected.
type invalidations struct{ last atomic.Pointer[invalidation] }

type invalidation struct {
	tags []string
	next atomic.Pointer[invalidation]
}

func (l *invalidations) add(tags []string) {
	added := &invalidation{tags: tags}
	for last := l.last.Load(); last != nil; last = l.last.Load() {
		linked := last.next.CompareAndSwap(nil, added)
		if l.last.CompareAndSwap(last, last.next.Load()); linked {
			return
		}
	}
	l.last.Store(added)
}

// covers reports whether a tag in one of the lists has been invalidated after i.
func (i *invalidation) covers(lists ...[]string) bool {
	for _, tags := range lists {
		for later := i.next.Load(); later != nil && len(tags) > 0; later = later.next.Load() {
			if slices.ContainsFunc(tags, func(tag string) bool { return has(later.tags, tag) }) {
				return true
			}
		}
	}
	return false
}
