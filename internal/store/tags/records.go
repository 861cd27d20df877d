package tags

import (
	"context"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/live"
	"github.com/cached/cached/internal/store"
	"github.com/cached/cached/internal/wire"
)

// record is the outcome of reading a tag's record.
type record struct {
	version string
	found   bool
	err     error
}

func recordOf(r backend.Result) record { return record{string(r.Value), r.Found, r.Err} }

// records gathers the records that one operation needs, to read them in one
// trip. In memory it looks each up when asked, so that a hit allocates nothing.
type records struct {
	*Book
	known  map[string]record
	wanted []string
}

func (r *records) want(name string) {
	if _, known := r.known[name]; known || r.table != nil {
		return
	}
	if r.known == nil {
		r.known = map[string]record{}
	}
	r.known[name], r.wanted = record{}, append(r.wanted, name)
}

// fetch reads the records that are wanted, and reports whether there were any.
func (r *records) fetch(ctx context.Context, op store.Op) bool {
	if len(r.wanted) == 0 {
		return false
	}
	for i, result := range r.guard.GetMany(ctx, store.Prefixed(r.prefix, r.wanted), op.Guard()) {
		r.known[r.wanted[i]] = recordOf(result)
	}
	r.wanted = nil
	return true
}

func (r *records) get(name string) (rec record) {
	if r.table == nil {
		return r.known[name]
	}
	rec.version, rec.found = live.BytesOf(r.table.Get(live.Key{Space: r.space, Name: name}))
	return rec
}

// hold reports whether each tag still has its version.
func (r *records) hold(tags []wire.Tag) (bool, error) {
	for _, tag := range tags {
		if rec := r.get(tag.Name); rec.err != nil || !rec.found || rec.version != tag.Version {
			return false, rec.err
		}
	}
	return true, nil
}
