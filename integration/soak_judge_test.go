package integration

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/cached/cached/internal/history"
)

// soakRounding allows for deadlines that are stored in milliseconds of the wall clock.
const soakRounding = 5 * time.Millisecond

// soakJudge compares a soak's log with what the cache promises. Its bounds come from the order
// of calls and from the cache's own deadlines, not from how long anything ought to take.
type soakJudge struct {
	*soakLog
	t            *testing.T
	faults       map[string]int
	shifted      map[string]bool
	nearFor      []time.Duration // by instance
	standbyReads int
	// Since when a copy surely has been on standby without a word from the server, and when it surely had left there.
	kept, dropped map[soakCopy]time.Duration
}

// soakCopy is a value in one instance.
type soakCopy struct {
	by    int
	value string
}

func (l *soakLog) judge(t *testing.T, nearFor []time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	j := &soakJudge{
		soakLog: l,
		t:       t,
		faults:  map[string]int{},
		shifted: map[string]bool{},
		nearFor: nearFor,
		kept:    map[soakCopy]time.Duration{},
		dropped: map[soakCopy]time.Duration{},
	}
	slices.SortFunc(l.reads, func(a, b soakRead) int { return cmp.Compare(a.End, b.End) })
	rules := history.Rules{
		Lease:        true,
		StaleIfError: soakOptions.StaleIfError,
		Rounding:     soakRounding,
		Unaware:      j.unaware,
	}
	for _, fault := range history.Check(l.history(), rules) {
		if !j.excused(fault) {
			j.fault(string(fault.Kind), fault)
		}
	}
	for _, r := range l.reads {
		if v := l.values[r.Value]; v != nil {
			j.standby(r, v)
		}
	}
	claims := j.claims()
	assert.False(t, l.crowded.Load(), "more producers than MaxLoads ran at once")
	assert.Empty(t, j.faults, "the server's states were %v", l.states)
	t.Logf("judged %d reads of %d values, %d reads on standby, and %d claims",
		len(l.reads), len(l.values), j.standbyReads, claims)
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
		return fmt.Sprintf("%s by %d, %v: loaded %v, error %v", e.ID, e.By, e.Span, e.Loaded, e.err)
	case soakRead:
		return fmt.Sprintf("%v: got %s, alone %v, near %v, standby %v", e.Read, e.Value, e.alone, e.Near, e.Standby)
	}
	return fmt.Sprint(evidence)
}

// history leaves out the results of producers that failed, which no call may get.
func (l *soakLog) history() history.History {
	h := history.History{Writes: l.writes}
	for _, r := range l.reads {
		h.Reads = append(h.Reads, r.Read)
	}
	for _, v := range l.values {
		switch value := v.Value; {
		case v.err == nil:
			h.Values = append(h.Values, value)
		case !v.Loaded:
			// A Set that failed may yet land, at any time that the server runs.
			value.Stored = history.Span{Begin: l.mayRunFrom(v.End), End: history.Never}
			value.Swept = history.Never
			h.Values = append(h.Values, value)
		}
	}
	return h
}

// unaware allows for near copies and for standby. A call may find v on
// standby after a wait, or as a fallback, which no event tells of.
func (j *soakJudge) unaware(r history.Read, v history.Value, w history.Write) bool {
	if r.Near && r.Begin < w.End+j.nearFor[r.By] {
		return true
	}
	unseen := !r.Source.IsHit() && j.hadTrouble(r.By, r.Begin-soakOptions.StandbyFor, r.End)
	mayHaveCopy := v.By == r.By || r.Begin < w.End+j.nearFor[r.By]+soakOptions.StandbyFor
	return mayHaveCopy && (r.Standby || unseen)
}

// excused allows for a thread that lost its core between the two clocks of one time.Now, which shifts
// the deadlines of one stored entry or near copy. It is so rare that a third such value is a fault.
func (j *soakJudge) excused(fault history.Fault) bool {
	overdueCopy := fault.Kind == history.Overdue && fault.Read.Near
	if !overdueCopy && fault.Kind != history.EarlyFallback {
		return false
	}
	j.shifted[fault.Value.ID] = true
	return len(j.shifted) < 3 && fault.Excess < soakOptions.Lease
}

// standby checks that what an instance keeps in an outage stays there, and not for long.
func (j *soakJudge) standby(r soakRead, v *soakValue) {
	from := v.Begin
	if v.Loaded {
		from = v.End // Its claim, if it had one, died with the server.
	}
	if r.By != v.By && j.stayed(from, v.End, serverKilled) {
		j.fault("a value that was made while the server was dead reached another instance", v, r)
	}
	own := soakCopy{by: r.By, value: r.Value}
	if !r.alone || !r.Standby {
		delete(j.kept, own) // The read may have made a new copy.
		if r.alone && !r.Near && r.Source.IsHit() {
			j.serverAnswered(r)
		}
		return
	}
	j.standbyReads++
	if _, known := j.kept[own]; !known {
		j.kept[own] = r.End
	}
	switch dropped, isDropped := j.dropped[own]; {
	case r.Begin > j.kept[own]+soakOptions.StandbyFor:
		j.fault("a value was on standby for longer than StandbyFor", v, r)
	case isDropped && r.Begin > dropped:
		j.fault("a value was still on standby after its server was back", v, r)
	}
}

// serverAnswered notes that the server has shown r's instance another value than its copy.
func (j *soakJudge) serverAnswered(r soakRead) {
	for c, since := range j.kept {
		if _, known := j.dropped[c]; !known && since < r.Begin && j.values[c.value].Key == r.Key && c.by == r.By {
			j.dropped[c] = r.End
		}
	}
}

// claims checks that no two loads of a key overlap while the server answers and nobody writes it.
// It returns how many it judged.
func (j *soakJudge) claims() (judged int) {
	last := map[string]*soakValue{}
	byBegin := func(a, b *soakValue) int { return cmp.Compare(a.Begin, b.Begin) }
	for _, v := range slices.SortedFunc(maps.Values(j.values), byBegin) {
		before := last[v.Key]
		last[v.Key] = v
		if !v.group.quiet || before == nil || soakHolds[before.By].Fetches > 1 {
			continue // The loser of two fetches runs on without a claim.
		}
		from, to := before.Begin-soakOptions.Lease, v.Begin+soakOptions.Timeout
		if !j.stayed(from, to, serverUp) || j.hadTrouble(v.By, from, to) || j.hadTrouble(before.By, from, to) {
			continue
		}
		judged++
		if v.Begin < before.End {
			j.fault("two loads of one key ran at once", before, v)
		}
	}
	return judged
}
