package integration

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/cached/cached"
)

// soakRounding allows for deadlines that are stored in milliseconds of the wall clock.
const soakRounding = 5 * time.Millisecond

// soakJudge compares a soak's log with what the cache promises. Its bounds come from the order
// of calls and from the cache's own deadlines, not from how long anything ought to take.
type soakJudge struct {
	*soakLog
	t       *testing.T
	faults  map[string]int
	shifted map[string]bool
	// By value: when it surely existed, when it surely was on standby, and when it surely had left there.
	born, kept, dropped map[string]time.Duration
}

func (l *soakLog) judge(t *testing.T) {
	l.mu.Lock()
	defer l.mu.Unlock()
	j := &soakJudge{l, t, map[string]int{}, map[string]bool{}, map[string]time.Duration{}, map[string]time.Duration{}, map[string]time.Duration{}}
	slices.SortFunc(l.reads, func(a, b soakRead) int { return cmp.Compare(a.end, b.end) })
	for _, r := range l.reads {
		v := l.values[r.value]
		if v == nil || v.key != r.key || (v.loaded && v.err != nil) {
			j.fault("a value that was never made for that key", r)
			continue
		}
		j.order(r, v)
		j.age(r, v)
		j.standby(r, v)
	}
	claims := j.claims()
	assert.False(t, l.crowded.Load(), "more producers than MaxLoads ran at once")
	assert.Empty(t, j.faults, "the server's states were %v", l.states)
	t.Logf("judged %d reads of %d values, %d of them on standby, and %d claims", len(l.reads), len(l.values), len(j.kept), claims)
}

func (j *soakJudge) fault(what string, evidence ...any) {
	if j.faults[what]++; j.faults[what] <= 3 {
		for _, e := range evidence {
			what += fmt.Sprintf("\n\t%s", soakEvidence(e))
		}
		j.t.Error(what)
	}
}

func soakEvidence(evidence any) string {
	switch e := evidence.(type) {
	case *soakValue:
		return fmt.Sprintf("value of %s by %d, %v to %v: loaded %v, error %v", e.key, e.by, e.begin, e.end, e.loaded, e.err)
	case soakWrite:
		return fmt.Sprintf("%v by %d, %v to %v: error %v", e.kind, e.by, e.begin, e.end, e.err)
	case soakRead:
		return fmt.Sprintf("read of %s by %d, %v to %v: got %s, source %v, alone %v, peek %v, near %v, standby %v",
			e.key, e.by, e.begin, e.end, e.value, e.source, e.alone, e.peek, e.near, e.standby)
	}
	return fmt.Sprint(evidence)
}

// order checks that r got nothing older than a write that it must know of.
func (j *soakJudge) order(r soakRead, v *soakValue) {
	for _, w := range j.writes[r.key] {
		if w.end >= r.begin || !j.older(v, w, r.end) || (w.kind.marks() && r.source != cached.Fresh) {
			continue
		}
		switch {
		case w.by == r.by:
			j.fault("an instance served a value from before its own "+w.kind.String(), v, w, r)
		case w.err != nil, r.near && r.begin < w.end+r.nearFor, j.mayBeFromStandby(r, v):
			continue
		default:
			j.fault("an instance served a value from before another's "+w.kind.String(), v, w, r)
		}
		return
	}
}

// mayBeFromStandby allows for a call that found v on standby after a wait, or as a fallback, which no event tells of.
func (j *soakJudge) mayBeFromStandby(r soakRead, v *soakValue) bool {
	hit := r.peek || r.source == cached.Fresh || r.source == cached.Stale
	return v.by == r.by && (r.standby || (!hit && j.hadTrouble(r.by, r.begin-soakOptions.StandbyFor, r.end)))
}

// age checks that nothing has extended v's deadlines.
func (j *soakJudge) age(r soakRead, v *soakValue) {
	if _, known := j.born[r.value]; !known {
		j.born[r.value] = r.end
	}
	limit := v.group.expire
	switch {
	case r.source == cached.Fresh:
		limit = v.group.freshFor
	case r.source == cached.Fallback, r.source == 0 && !r.peek:
		limit += soakOptions.StaleIfError
	}
	if late := r.begin - j.born[r.value] - limit; late > soakRounding && (!r.near || !j.excused(r.value, late)) {
		j.fault("a value was served past its deadline", v, r)
	}
	if early := v.begin + v.group.expire - r.end; r.source == cached.Fallback && early > soakRounding && !j.excused(r.value, early) {
		j.fault("a value was a fallback before it had expired", v, r)
	}
}

// excused allows for a thread that lost its core between the two clocks of one time.Now, which shifts
// the deadlines of one stored entry or near copy. It is so rare that a third such value is a fault.
func (j *soakJudge) excused(value string, shift time.Duration) bool {
	j.shifted[value] = true
	return len(j.shifted) < 3 && shift < soakOptions.Lease
}

// standby checks that what an instance keeps in an outage stays there, and not for long.
func (j *soakJudge) standby(r soakRead, v *soakValue) {
	from := v.begin
	if v.loaded {
		from = v.end // Its claim, if it had one, died with the server.
	}
	if r.by != v.by && j.stayed(from, v.end, serverKilled) {
		j.fault("a value that was made while the server was dead reached another instance", v, r)
	}
	if !r.alone {
		return
	}
	if !r.standby {
		if !r.near && (r.peek || r.source == cached.Fresh || r.source == cached.Stale) {
			j.serverAnswered(r)
		}
		return
	}
	if _, known := j.kept[r.value]; !known {
		j.kept[r.value] = r.end
	}
	switch dropped, isDropped := j.dropped[r.value]; {
	case r.by != v.by:
		j.fault("an instance had another's value on standby", v, r)
	case r.begin > j.kept[r.value]+soakOptions.StandbyFor:
		j.fault("a value was on standby for longer than StandbyFor", v, r)
	case isDropped && r.begin > dropped:
		j.fault("a value was still on standby after its server was back", v, r)
	}
}

func (j *soakJudge) serverAnswered(r soakRead) {
	for value, since := range j.kept {
		if _, known := j.dropped[value]; !known && since < r.begin && j.values[value].key == r.key && j.values[value].by == r.by {
			j.dropped[value] = r.end
		}
	}
}

// claims checks that no two loads of a key overlap while the server answers and nobody writes it. It returns how many it judged.
func (j *soakJudge) claims() (judged int) {
	last := map[string]*soakValue{}
	for _, v := range slices.SortedFunc(maps.Values(j.values), func(a, b *soakValue) int { return cmp.Compare(a.begin, b.begin) }) {
		before := last[v.key]
		if last[v.key] = v; !v.group.quiet || before == nil || soakHolds[before.by].Fetches > 1 {
			continue // The loser of two fetches runs on without a claim.
		}
		from, to := before.begin-soakOptions.Lease, v.begin+soakOptions.Timeout
		if !j.stayed(from, to, serverUp) || j.hadTrouble(v.by, from, to) || j.hadTrouble(before.by, from, to) {
			continue
		}
		if judged++; v.begin < before.end {
			j.fault("two loads of one key ran at once", before, v)
		}
	}
	return judged
}
