package sim

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/cached/cached"
)

// builtWithin bounds the load of a page and of all its parts, once producers are quick and servers are well.
const builtWithin = 350 * ms

// settle turns every cache on, lets the faults end, and checks the fleet that is left.
func (l *layers) settle() {
	l.settling.Store(true)
	l.setModes(every, every, cached.ModeOn)
	l.lookAtAll() // These reads show what was left while a cache was off, and what a write has missed.
	l.awaitProducers()
	if l.faults.exist() {
		time.Sleep(max(l.faults.end()-l.now(), 0) + max(sweptWithin, noticedWithin+l.opts.StandbyFor) + time.Second)
	}
	l.lookAtAll()
	d := newDice(l.seed, 0, 0, "settle")
	n := pick(d, l.nodes...)
	// An old value that the guarantees allow would spoil what follows.
	for _, row := range layerKeys[0] {
		time.Sleep(builtWithin)
		n.edit(context.Background(), d, &edit{row: row, notice: byUnset})
	}
	time.Sleep(l.opts.ReplicaLag + cmp.Or(max(l.opts.RetryAfter, 0), time.Second))
	page := pick(d, layerKeys[2]...)
	n.checkComesToHit(page)
	if l.backend != bareServers {
		n.checkMarkConverges(d, page)
	}
	if l.opts.Audit == 1 {
		n.checkAuditFinds(d, pick(d, layerKeys[0]...))
	}
}

func (l *layers) lookAtAll() {
	for _, n := range l.nodes {
		for _, key := range slices.Backward(slices.Concat(layerKeys...)) {
			n.look(context.Background(), getOrElseInfo, key)
		}
	}
}

// isCurrent reads key, and reports whether it has the origin's rows.
func (n *node) isCurrent(key string) (*call, bool) {
	c, answers := n.look(context.Background(), getOrElseInfo, key)
	rows, _ := n.readRows(key, 0)
	return c, len(answers) == 1 && answers[0].rows() == rows
}

// checkComesToHit reports whether key became a fresh hit with the origin's rows.
func (n *node) checkComesToHit(key string) bool {
	begin := n.now()
	for range 20 {
		if c, current := n.isCurrent(key); current && c.source == cached.Fresh {
			return true
		}
		time.Sleep(40 * ms)
	}
	n.reportFrom(begin, progress, "a key never became a hit", key, n.now(), "on instance %d", n.id)
	return false
}

// checkMarkConverges checks that after a mark, one read of a page brings it up to date through every layer.
func (n *node) checkMarkConverges(d dice, page string) {
	time.Sleep(builtWithin)
	e := &edit{row: pick(d, rowsIn(page)...), notice: pick(d, byMark, byTagMark)}
	n.edit(context.Background(), d, e)
	time.Sleep(n.opts.ReplicaLag + skew + ms)
	first, _ := n.isCurrent(page)
	time.Sleep(builtWithin)
	if first.source != cached.Stale { // The page had expired, so this load took its parts as they were.
		n.isCurrent(page)
		time.Sleep(builtWithin)
	}
	if _, current := n.isCurrent(page); !current {
		n.reportFrom(e.at, progress, "a marked page was not right after one more load", page, n.now(), "on instance %d", n.id)
	}
	n.checkComesToHit(page)
}

// checkAuditFinds checks that an edit which nobody tells the cache of gives one mismatch, and is then served.
func (n *node) checkAuditFinds(d dice, row string) {
	time.Sleep(builtWithin)
	if !n.checkComesToHit(row) {
		return
	}
	time.Sleep(100 * ms) // That hit's own audit ends.
	e := &edit{row: row, notice: notAtAll}
	n.edit(context.Background(), d, e)
	time.Sleep(n.opts.ReplicaLag)
	if c, _ := n.isCurrent(row); c.source != cached.Fresh {
		return
	}
	time.Sleep(100 * ms)
	_, current := n.isCurrent(row)
	time.Sleep(100 * ms)
	count := 0
	n.update(func() {
		for _, m := range n.mismatches {
			if m.at >= e.at && slices.Contains(m.keys, row) {
				count++
			}
		}
	})
	if count != 1 || !current {
		n.reportFrom(e.at, progress, "an audit did not find and mend a forgotten edit once", row, n.now(),
			"%d mismatches on instance %d; mended: %v", count, n.id, current)
	}
}
