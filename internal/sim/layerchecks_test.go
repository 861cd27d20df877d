package sim

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/cached/cached"
	"github.com/cached/cached/internal/history"
)

func (l *layers) check() {
	for _, c := range l.calls {
		l.checkError(c)
	}
	for _, lk := range l.lookups {
		builds := l.buildsOf(lk)
		if len(builds) == 0 {
			l.fault(lk, nil, string(history.Invented))
			continue
		}
		l.checkEdits(lk, builds[0])
		l.checkStaleness(lk, builds[0])
		l.checkMode(lk, builds)
	}
	l.checkStored()
	for _, m := range l.mismatches {
		l.checkMismatch(m)
	}
}

// buildsOf returns the build that a lookup got. Answers of "not found" cannot be told apart, so it returns each that fits.
func (l *layers) buildsOf(lk *lookup) []*build {
	if lk.value.ID != "" {
		if b := l.builds[idOf(lk.value.ID)]; b != nil && b.key == lk.key && b.rows == lk.value.Rows {
			return []*build{b}
		}
		return nil
	}
	var fitting []*build
	for _, b := range l.builds {
		if b.notFound && b.key == lk.key && b.End <= lk.End && b.private == lk.private {
			fitting = append(fitting, b)
		}
	}
	slices.SortFunc(fitting, func(a, b *build) int { return cmp.Compare(b.End, a.End) })
	return fitting
}

func (l *layers) fault(lk *lookup, b *build, kind string) {
	from := lk.Begin
	if b != nil {
		from = min(from, b.Begin)
	}
	l.reportFrom(from, safety, kind, lk.key, lk.End, "%s", l.lineage(lk, ""))
}

func (l *layers) checkError(c *call) {
	is := func(target error) bool { return errors.Is(c.err, target) }
	switch {
	case c.err == nil, is(cached.ErrNotFound):
	case is(errOrigin) && l.habits.Failures:
	case is(cached.ErrHoldFull) && l.opts.Hold.Max != 0:
	case c.left && (is(context.Canceled) || is(context.DeadlineExceeded)):
	case is(context.DeadlineExceeded) && l.opts.LoadTimeout > 0:
	case c.role == reads && l.faults.of(c.by).during(c.Begin-noticedWithin, c.End).exist():
	default:
		l.reportFrom(c.Begin, progress, "a call ended with an error that nothing explains", c.keys[0], c.End,
			"%s on instance %d %v: %v", c.method, c.by, c.Span, c.err)
	}
}

// checkEdits checks that an answer has each edit that its cache had been told of, a whole ReplicaLag before the call.
func (l *layers) checkEdits(lk *lookup, b *build) {
	for _, row := range rowsIn(lk.key) {
		for _, e := range l.edits[row] {
			if e.told == nil || lk.Begin <= l.caughtUp(e, lk.key) || (e.notice.marks() && lk.source != cached.Fresh) {
				continue
			}
			// A producer gets no near copy. But where modes change, its own cache may be off.
			if l.accounts(lk, e, !lk.nested || l.Switching) || lk.Begin <= l.due(e, lk.key) {
				continue
			}
			kind := "one of the " + layerNames[layerOf(lk.key)] + " was older than " + string(e.notice)
			if l.opts.ReplicaLag > 0 {
				kind += " and the lag"
			}
			l.reportFrom(min(e.at, b.Begin), safety, kind, row, lk.End,
				"%s%d, told by instance %d %v, is not in\n%s", row, e.version, e.by, e.told, l.lineage(lk, row))
			return
		}
	}
}

// checkStaleness checks that what was built from a stale value or a fallback is not fresh.
func (l *layers) checkStaleness(lk *lookup, b *build) {
	isOld := func(part *lookup) bool { return part.source == cached.Stale || part.source == cached.Fallback }
	if lk.source == cached.Fresh && slices.ContainsFunc(b.parts, isOld) {
		l.fault(lk, b, "a value was fresh that was built from a stale one")
	}
}

// checkMode checks that a caller who is to get nothing from the cache got a producer's result.
func (l *layers) checkMode(lk *lookup, builds []*build) {
	require := func(kind string, ok func(*build) bool) {
		if lk.role == reads || !slices.ContainsFunc(builds, ok) {
			l.fault(lk, builds[0], kind)
		}
	}
	switch {
	case lk.private:
		require("a Bypass call did not get its own producer's result", func(b *build) bool { return b.call == lk.call })
	case builds[0].private:
		l.fault(lk, builds[0], "a value from a Bypass call reached another caller")
	case l.wasOnly(cached.ModeOff, lk.Span, lk.by, lk.key):
		require("a call got a cached value in ModeOff", func(b *build) bool {
			return b.by == lk.by && !b.set && b.End >= lk.Begin
		})
	case l.wasOnly(cached.ModeShadow, lk.Span, lk.by, lk.key):
		require("a call did not get its own producer's result in ModeShadow", func(b *build) bool {
			return b.call == lk.call || (lk.gathers() && b.by == lk.by && !b.set && b.End >= lk.Begin)
		})
	}
}

func (l *layers) wasOnly(mode cached.Mode, during history.Span, by int, key string) bool {
	return slices.Equal(l.modesDuring(during, by, key), []cached.Mode{mode})
}

// checkStored checks that no server got a value from a Bypass call, or from a call in ModeOff.
func (l *layers) checkStored() {
	for _, landed := range l.cluster.landings {
		b := l.builds[landed.content.id]
		if b == nil {
			continue
		}
		asked := b.Span
		if b.call != nil {
			asked.Begin = b.call.Begin
		}
		switch {
		case b.private:
			l.reportFrom(b.Begin, safety, "a value from a Bypass call was stored", b.key, landed.at, "%s", b.id)
		case (b.set || b.call != nil) && l.wasOnly(cached.ModeOff, asked, b.by, b.key):
			l.reportFrom(b.Begin, safety, "a value was stored in ModeOff", b.key, landed.at, "%s", b.id)
		}
	}
}

// checkMismatch checks that an audit had a reason: an edit that the key's cache had yet
// to be told of, or an old value that the guarantees allow.
func (l *layers) checkMismatch(m mismatch) {
	for _, row := range rowsIn(strings.Join(m.keys, "")) {
		for _, e := range l.edits[row] {
			if e.at <= m.at && (e.told == nil || m.at <= l.seenBy(e, m) || l.mayHaveMissed(e, m)) {
				return
			}
		}
	}
	l.report(safety, "an audit counted a mismatch though every edit had been told", m.keys[0], m.at,
		"%v on instance %d at %v", m.keys, m.by, m.at)
}

// partWith returns the lookup from which b has a row, or nil if it read the origin.
func (b *build) partWith(row string) *lookup {
	for _, part := range b.parts {
		if strings.Contains(part.key, row) {
			return part
		}
	}
	return nil
}
