//go:build thorough

package thorough

import "fmt"

// bug is a fault that some check must find.
type bug struct {
	name    string
	finding string // is part of what the check then reports
	patches []patch
}

func onePatch(file, after, code string) []patch { return []patch{{file, after, code}} }

// simulatedBugs are for the simulation. Each finding starts with the name of one of its four checks.
var simulatedBugs = []bug{
	{"journal forgets the removal of a key", "safety", onePatch("internal/journal/watch.go",
		"stampLocked(change Change) {",
		"if change == Removed && !r.shard.ofTags { r.shard.journal.tell(r.name, change); return }")},
	{"journal forgets a Clear", "safety", onePatch("internal/journal/watch.go",
		"NoteClear() {", "return")},
	{"journal keeps a write waiting after its context ends", "progress", onePatch("internal/journal/turns.go",
		"(unsent []int) {", "ctx = context.WithoutCancel(ctx)")},
	{"journal keeps its records", "leftovers: a journal", onePatch("internal/journal/journal.go",
		"forgetLocked() {", "if !r.shard.ofTags { return }")},

	{"ordered serves what a failed removal was to remove", "safety", onePatch("internal/store/ordered/ordered.go",
		"r *store.Read, op store.Op) {", "return")},
	{"ordered never repeats a failed removal", "safety", onePatch("internal/store/ordered/repeat.go",
		"op store.Op) (more bool) {", "return false")},
	{"ordered does not look for a value that lands late", "safety", onePatch("internal/store/ordered/late.go",
		"distrust(c *store.Change) {", "return")},

	{"local ignores evictions", "safety", onePatch("internal/store/local/link.go",
		"receive(c *channel, message string) {", "return")},
	{"local serves a copy whose tag was written", "safety", onePatch("internal/store/local/serve.go",
		"tagsStand(c *entryCopy) bool {", "return true")},
	{"local trusts a subscription that has ended", "safety", onePatch("internal/store/local/link.go",
		"trusted(now clock.Time) bool {", "return true")},
	{"local listens on after Close", "leftovers: a goroutine", onePatch("internal/store/local/link.go",
		"close(grace time.Duration) {", "return")},

	{"lease ignores the claims of others", "economy", onePatch("internal/load/lease/claim.go",
		"Taken(r *store.Read) bool {", "return false")},
	{"lease stores a result without a swap", "safety", onePatch("internal/load/lease/swap.go",
		"changes[i].Mode = store.Swap", "changes[i].Mode = store.Put")},
	{"lease never releases a claim", "leftovers: a claim", onePatch("internal/load/lease/lease.go",
		"leave() bool {", "return false")},

	{"tags overlook a tag that only the reader names", "safety", onePatch("internal/store/tags/records.go",
		"made clock.Time) journal.Change {", "return journal.Unchanged")},
	{"tags overlook what happened to a tag that the producer adds", "safety", []patch{overlookProducersTags}},

	{"load lets a caller join a load that a write has beaten", "safety", onePatch("internal/load/join.go",
		"precedes(w *waiter) bool {", "return false")},
	{"load never refreshes", "progress", onePatch("internal/load/refresh.go",
		"req *Request) *job {", "return nil")},
	{"load tries a failed refresh again at once", "economy", onePatch("internal/load/pauses.go",
		"begin(key string, err error) {", "return")},
}

var overlookProducersTags = patch{
	"internal/store/tags/book.go", "v version) journal.Change {", "return journal.Unchanged",
}

const (
	replaced = "that a write had already replaced"
	marked   = "that had already been marked stale"

	inSet        = `c.removals(keys, journal.Removed, c.journal.Watch, "key")`
	inRemove     = `c.removals(keys, c.effectOf(ctx, effect), c.journal.Watch, "key")`
	inInvalidate = `c.journal.WatchTag, "tag")`
)

// unorderedWrites are for the history check. Each is named for the call that it leaves unordered with loads.
var unorderedWrites = []bug{
	{"Set", replaced, []patch{unordered(inSet, "Watch", "len(keys) == 1")}},
	{"SetMany", replaced, []patch{unordered(inSet, "Watch", "len(keys) > 1")}},
	{"Unset", replaced, []patch{unordered(inRemove, "Watch", "effect == journal.Removed && len(keys) == 1")}},
	{"UnsetMany", replaced, []patch{unordered(inRemove, "Watch", "effect == journal.Removed && len(keys) > 1")}},
	{"MarkStale", marked, []patch{unordered(inRemove, "Watch", "effect == journal.Marked")}},
	// A tag's record orders its writes as well, so that must be overlooked too.
	{"InvalidateTags", replaced, []patch{
		unordered(inInvalidate, "WatchTag", "effect == journal.Removed"), overlookProducersTags,
	}},
	{"MarkTagsStale", marked, []patch{
		unordered(inInvalidate, "WatchTag", "effect == journal.Marked"), overlookProducersTags,
	}},
}

// unordered enters the changes of some calls in a journal that no load asks.
func unordered(after, watch, when string) patch {
	const code = `if %s {
		elsewhere := journal.New(0)
		for i := range changes {
			own := changes[i].Key
			changes[i].Key = elsewhere.%s(own.Name())
			own.Close()
		}
	}`
	return patch{"write.go", after, fmt.Sprintf(code, when, watch)}
}
