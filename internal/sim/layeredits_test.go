package sim

import (
	"context"
	"time"

	"github.com/cached/cached"
	"github.com/cached/cached/internal/history"
)

// notice is a way to tell the caches of an edit.
type notice string

const (
	byUnset    notice = "UnsetMany"
	bySet      notice = "Set" // of the price; the outer keys are removed
	byClear    notice = "Clear"
	byMark     notice = "MarkStale"
	byTag      notice = "InvalidateTags"
	byTagMark  notice = "MarkTagsStale"
	notAtAll   notice = "nothing"
	retryEvery        = 200 * ms
)

func (n notice) marks() bool  { return n == byMark || n == byTagMark }
func (n notice) tagged() bool { return n == byTag || n == byTagMark }

// pickNotices gives most seeds few kinds, since one kind of write could hide what another has missed.
func pickNotices(d dice, backend backendKind) []notice {
	all := []notice{byUnset, byUnset, bySet, byTag, byTag}
	if backend != bareServers {
		all = append(all, byMark, byTagMark)
	}
	if backend != bareServers && backend != likeMemcached {
		all = append(all, byClear)
	}
	return pick(d, []notice{pick(d, all...)}, []notice{pick(d, all...), pick(d, all...)}, all)
}

// edit is a change of a row, and the writes that follow it at once.
type edit struct {
	row     string
	version int
	deletes bool
	at      time.Duration
	by      int
	notice  notice
	told    []history.Span // by layer, the write that succeeded
}

// keepEditing is the only editor of its row, so the Sets of a price are in order.
func (l *layers) keepEditing(d dice, row string) {
	for {
		time.Sleep(d.between(1, l.EditEvery))
		if l.now() >= l.length {
			return
		}
		e := &edit{row: row, notice: pick(d, l.Notices...)}
		e.deletes = l.habits.Deletions && e.notice != bySet && d.oneIn(3)
		ctx := context.Background()
		if l.Transactions && d.oneIn(4) {
			ctx = inTransaction(ctx)
		}
		pick(d, l.nodes...).edit(ctx, d, e)
	}
}

// edit commits e and tells the caches, from the inside out. In a group, one write of a tag tells them all.
func (n *node) edit(ctx context.Context, d dice, e *edit) {
	n.update(func() {
		e.at = n.now()
		e.by = n.id
		e.version = len(n.edits[e.row]) + 1
		n.edits[e.row] = append(n.edits[e.row], e)
	})
	var told []history.Span
	switch {
	case e.notice == notAtAll:
	case e.notice.tagged() && n.opts.Group != "":
		span := n.insist(ctx, e, d.IntN(len(layerNames)))
		told = []history.Span{span, span, span}
	default:
		for layer := range layerNames {
			told = append(told, n.insist(ctx, e, layer))
		}
	}
	n.update(func() { e.told = told })
}

// insist tells one cache until that succeeds, since an outer value could be built again from an inner one that stayed.
func (n *node) insist(ctx context.Context, e *edit, layer int) history.Span {
	for {
		begin := n.now()
		err := n.tell(ctx, e, layer)
		if err == nil {
			return history.Span{Begin: begin, End: n.now()}
		}
		if !n.faults.of(n.id).during(begin-noticedWithin, n.now()).exist() {
			n.report(progress, "a write failed with no fault", e.row, n.now(), "%s of %s: %v", e.notice, layerNames[layer], err)
			return history.Span{Begin: begin, End: history.Never}
		}
		time.Sleep(retryEvery)
	}
}

func (n *node) tell(ctx context.Context, e *edit, layer int) error {
	cache := n.caches[layer]
	keys := keysWith(layer, e.row)
	switch {
	case e.notice == byClear:
		return cache.Clear(ctx)
	case e.notice == byMark:
		return cache.MarkStale(ctx, keys...)
	case e.notice == byTag:
		return cache.InvalidateTags(ctx, e.row)
	case e.notice == byTagMark:
		return cache.MarkTagsStale(ctx, e.row)
	case e.notice == bySet && layer == 0:
		b := n.newBuild(ctx, e.row)
		b.set = true
		b.rows, b.versions = n.readRows(e.row, 0)
		return cache.Set(ctx, e.row, n.finish(b), cached.Tags(e.row))
	}
	return cache.UnsetMany(ctx, keys...)
}
