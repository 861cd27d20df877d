package tags

import (
	"context"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/live"
	"github.com/cached/cached/internal/store"
	"github.com/cached/cached/internal/wire"
)

// record is the outcome of reading a tag's record.
type record struct {
	text  string
	found bool
	err   error
}

func recordOf(r backend.Result) record { return record{string(r.Value), r.Found, r.Err} }

// version is zero if there is no record.
func (r record) version() version {
	if !r.found {
		return version{}
	}
	return parseVersion(r.text)
}

// records gathers the records that one operation needs, to read them in one
// trip. In memory it looks each up when asked, so that a hit allocates nothing.
type records struct {
	*Book
	known  map[string]record
	wanted []string
}

func (r *records) want(name string) {
	if _, known := r.known[name]; !known && r.Table == nil {
		r.learn(name, record{})
		r.wanted = append(r.wanted, name)
	}
}

func (r *records) learn(name string, rec record) {
	if r.known == nil {
		r.known = map[string]record{}
	}
	r.known[name] = rec
}

// fetch reads the records that are wanted, and reports whether there were any.
func (r *records) fetch(ctx context.Context, op store.Op) bool {
	if len(r.wanted) == 0 {
		return false
	}
	for i, result := range r.Guard.GetMany(ctx, r.keys(r.wanted), op.Guard()) {
		r.known[r.wanted[i]] = recordOf(result)
	}
	r.wanted = nil
	return true
}

func (r *records) get(name string) (rec record) {
	if r.Table == nil {
		return r.known[name]
	}
	rec.text, rec.found = live.BytesOf(r.Table.GetJoined(r.prefix, name))
	return rec
}

// judge returns the most that has happened to an entry by its tags, and by those that its reader names.
func (r *records) judge(tags []wire.Tag, named []string, made clock.Time) (worst journal.Change, err error) {
	for _, tag := range tags {
		rec := r.get(tag.Name)
		if rec.err != nil {
			return worst, rec.err
		}
		worst = max(worst, rec.compare(tag.Version))
	}
	store.Lacking(tags, named, func(name string) bool {
		rec := r.get(name)
		worst = max(worst, r.judgeLacking(name, rec, made))
		err = rec.err
		return err == nil
	})
	return worst, err
}

// judgeLacking goes by the time at which the entry was made, since that has no version to compare.
func (r *records) judgeLacking(name string, rec record, made clock.Time) journal.Change {
	wall := clock.ReadWall()
	v := rec.version()
	r.checkDate(name, v)
	switch {
	case r.forgets(made, wall.Now()):
		return journal.Removed
	case made == clock.LongAgo:
		return v.since(0)
	}
	return v.since(wall.UnixMilli(made.Add(-r.skew).Add(-r.ReplicaLag)))
}

// current returns tags at the versions that their records have now.
func (r *records) current(tags []wire.Tag) []wire.Tag {
	now := make([]wire.Tag, len(tags))
	for i, tag := range tags {
		now[i] = wire.Tag{Name: tag.Name, Version: r.get(tag.Name).text}
	}
	return now
}
