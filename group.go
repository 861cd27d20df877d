package cached

import (
	"cmp"
	"reflect"
	"slices"
	"sync"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/live"
	"github.com/cached/cached/internal/token"
	"github.com/cached/cached/memory"
	"github.com/cached/cached/noop"
)

// defaultRecords is the room for tags' records that a member in memory brings, if it has no bound on its entries.
const defaultRecords = 100_000

// group is what the caches of one Group and one backend share in this process. A cache without a Group has its own.
// Caches that reach one server by different URLs or Backends are to each other as those of other processes.
type group struct {
	key     groupKey
	journal *journal.Group
	writer  string          // names its writes, in records and on its channel
	records *memory.Backend // of its tags, if it is in memory and has a name

	// groupsMu guards these.
	users   int
	room    int     // in records
	members []*core // those of its users that are ready; replaced, never changed
}

type groupKey struct {
	name, prefix string
	kind         string // "memory", "noop" or "server"
	place        any    // the server's URL, or its Backend
}

var (
	groupsMu sync.Mutex
	groups   = map[groupKey]*group{}
)

func keyOfGroup(opts Options, b backend.Backend) groupKey {
	key := groupKey{name: opts.Group, prefix: opts.Prefix, kind: "server"}
	switch b.(type) {
	case *noop.Backend:
		key.kind = "noop"
	case *memory.Backend:
		key.kind = "memory"
	default:
		key.place = b
		if opts.Backend == nil {
			key.place = opts.URL
		} else if !reflect.ValueOf(b).Comparable() {
			key.place = new(int)
		}
	}
	return key
}

// joinGroup gives c its group, until it is closed.
func (c *core) joinGroup(opts Options, b backend.Backend) error {
	fresh := &group{key: keyOfGroup(opts, b), journal: journal.NewGroup(), writer: token.New(8)}
	c.group = fresh
	if opts.Group == "" {
		return nil
	}
	room := 0
	if own, inMemory := b.(*memory.Backend); inMemory {
		room = cmp.Or((*live.Table)(own).Options().MaxEntries, defaultRecords)
		records, err := memory.New(memory.Options{MaxEntries: room})
		if err != nil {
			return err
		}
		fresh.records = records
	}
	var elsewhere string
	c.group, elsewhere = enter(fresh, room)
	c.onClose(func() { c.group.leave(room) })
	if elsewhere != "" {
		const warning = "the group has caches on different kinds of backend: " +
			"an invalidation reaches only those of its own kind"
		c.events.Warn(warning, "group", opts.Group, "backend", fresh.key.kind, "other", elsewhere)
	}
	return nil
}

// enter adds a user to the group with fresh's key, which is fresh itself if there is none yet.
// If a group of that name is on another kind of backend, it returns that kind too.
func enter(fresh *group, room int) (g *group, otherKind string) {
	groupsMu.Lock()
	defer groupsMu.Unlock()
	for key := range groups {
		if key.name == fresh.key.name && key.kind != fresh.key.kind {
			otherKind = key.kind
		}
	}
	g = cmp.Or(groups[fresh.key], fresh)
	groups[g.key] = g
	g.users++
	g.resizeLocked(room)
	return g, otherKind
}

func (g *group) leave(room int) {
	groupsMu.Lock()
	defer groupsMu.Unlock()
	g.users--
	if g.users > 0 {
		g.resizeLocked(-room)
		return
	}
	delete(groups, g.key)
	if g.records != nil {
		(*live.Table)(g.records).Close()
	}
}

func (g *group) resizeLocked(by int) {
	if g.records != nil {
		g.room += by
		(*live.Table)(g.records).Resize(uint64(g.room)) //nolint:gosec // It is a sum of bounds.
	}
}

// add has c, which is ready for use, hear of the writes of tags.
func (g *group) add(c *core) {
	groupsMu.Lock()
	defer groupsMu.Unlock()
	g.members = append(slices.Clip(g.members), c)
}

func (g *group) remove(c *core) {
	groupsMu.Lock()
	defer groupsMu.Unlock()
	g.members = slices.DeleteFunc(slices.Clone(g.members), func(member *core) bool { return member == c })
}

func (g *group) caches() []*core {
	groupsMu.Lock()
	defer groupsMu.Unlock()
	return g.members
}

// handOver has the remaining members repeat the failed writes of tags, which one that closes may leave.
func (g *group) handOver() {
	for _, member := range g.caches() {
		member.ordered.Resume()
	}
}
