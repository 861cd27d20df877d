package sim

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/cached/cached/internal/history"
)

// lineage tells where an answer came from, step by step down to the origin's row.
func (l *layers) lineage(lk *lookup, row string) string {
	text := fmt.Sprintf("  #%d %v: %s, in modes %v", lk.by, lk.Span, lk, l.modesDuring(lk.Span, lk.by, lk.key))
	builds := l.buildsOf(lk)
	if len(builds) == 0 {
		return text
	}
	b := builds[0]
	text += fmt.Sprintf("\n  #%d %v: %s", b.by, b.Span, b)
	if part := b.partWith(row); part != nil {
		text += "\n" + l.lineage(part, row)
	}
	return text
}

func (lk *lookup) String() string {
	text := fmt.Sprintf("%s%v -> %s", lk.method, lk.keys, cmp.Or(idOf(lk.value.ID), lk.key+" not found"))
	if lk.source != 0 {
		text += " " + lk.source.String()
	}
	if lk.nested {
		text += ", nested"
	}
	if lk.private {
		text += ", Bypass"
	}
	return text
}

func (b *build) String() string {
	switch {
	case b.set:
		return fmt.Sprintf("  Set %s = %s", b.id, b.rows)
	case b.parts == nil:
		return fmt.Sprintf("  producer %s = %sfrom the origin", b.id, b.rows)
	}
	return fmt.Sprintf("  producer %s = %s", b.id, b.rows)
}

// eventsOfRows returns what happened to the rows of key, in every layer.
func (l *layers) eventsOfRows(key string) []event {
	instant := func(at time.Duration) history.Span { return history.Span{Begin: at, End: at} }
	var events []event
	for _, row := range rowsIn(key) {
		for _, e := range l.edits[row] {
			events = append(events, event{instant(e.at), e.by, fmt.Sprintf("EDIT %s%d", row, e.version)})
			for layer, span := range e.told {
				events = append(events, event{span, e.by, fmt.Sprintf("%s of %s in %s", e.notice, row, layerNames[layer])})
			}
		}
	}
	for _, lk := range l.lookups {
		if strings.ContainsAny(lk.key, key) {
			events = append(events, event{lk.Span, lk.by, lk.String()})
		}
	}
	for _, b := range l.builds {
		if strings.ContainsAny(b.key, key) {
			events = append(events, event{b.Span, b.by, b.String()})
		}
	}
	for _, s := range l.switches {
		events = append(events, event{instant(s.at), s.by, fmt.Sprintf("SetMode(%v) of %s", s.mode, layerNames[s.layer])})
	}
	for _, m := range l.mismatches {
		events = append(events, event{instant(m.at), m.by, fmt.Sprint("MISMATCH of ", m.keys)})
	}
	for _, landed := range l.cluster.landings {
		if name := landed.key[strings.LastIndex(landed.key, ":")+1:]; strings.ContainsAny(name, key) {
			events = append(events, landed.event())
		}
	}
	return events
}
