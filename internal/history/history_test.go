package history_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	. "github.com/cached/cached/internal/history"
)

// story is a load on instance 0, then a write on instance 1, then a read of the old value on instance 2.
type story struct {
	v     Value
	w     Write
	r     Read
	rules Rules
}

func newStory() *story {
	return &story{
		v: Value{Span: Span{10, 20}, ID: "a1", Key: "a", Loaded: true, Done: 22, Stored: Span{21, 21}},
		w: Write{Span: Span{30, 40}, Call: "Unset", By: 1, Key: "a", Landed: 40},
		r: Read{Span: Span{50, 60}, Call: "Get", By: 2, Key: "a", Value: "a1", Source: Fresh},
	}
}

func (s *story) verdict() Kind {
	faults := Check(History{Values: []Value{s.v}, Writes: []Write{s.w}, Reads: []Read{s.r}}, s.rules)
	if len(faults) == 0 {
		return allowed
	}
	return faults[0].Kind
}

const allowed Kind = ""

// step changes a story, on top of the steps before it.
type step struct {
	name   string
	change func(*story)
	want   Kind
}

func tell(t *testing.T, steps ...step) {
	t.Helper()
	s := newStory()
	for _, step := range steps {
		step.change(s)
		assert.Equal(t, step.want, s.verdict(), step.name)
	}
}

func always(Read, Value, Write) bool { return true }

func TestAWriteBindsTheReadsThatBeginAfterIt(t *testing.T) {
	tell(t,
		step{"after it", func(*story) {}, Replaced},
		step{"another key", func(s *story) { s.w.Key = "b" }, allowed},
		step{"every key", func(s *story) { s.w.Key = "" }, Replaced},
		step{"during it", func(s *story) { s.r.Begin = 35 }, allowed},
	)
}

func TestALoadIsAsOldAsItsStartAndASetAsItsEnd(t *testing.T) {
	tell(t,
		step{"a load", func(s *story) { s.v.End = 35 }, Replaced},
		step{"a Set", func(s *story) { s.v.Loaded = false }, allowed},
	)
}

func TestAFailedWriteBindsOthersOnceItHasLanded(t *testing.T) {
	tell(t,
		step{"another instance", func(s *story) { s.w.Landed = Never }, allowed},
		step{"its own", func(s *story) { s.r.By = 1 }, Replaced},
	)
}

func TestCopiesExcuseOnlyOtherInstances(t *testing.T) {
	tell(t,
		step{"another instance", func(s *story) { s.rules.Unaware = always }, allowed},
		step{"the writer", func(s *story) { s.r.By = 1 }, Replaced},
	)
}

func TestInstancesWithNothingInCommonKnowOnlyTheirOwnWrites(t *testing.T) {
	tell(t,
		step{"another instance", func(s *story) { s.rules.Apart = true }, allowed},
		step{"the writer", func(s *story) { s.r.By = 1 }, Replaced},
	)
}

func TestOnlyALeaseBeatsTheLoadOfAnotherInstance(t *testing.T) {
	tell(t,
		step{"stored after the write", func(s *story) { s.v.Stored = Span{45, 45} }, allowed},
		step{"the writer's own load", func(s *story) { s.v.By = 1 }, Replaced},
		step{"another's again", func(s *story) { s.v.By = 0 }, allowed},
		step{"with a lease", func(s *story) { s.rules.Lease = true }, Replaced},
	)
	tell(t,
		step{"a slow load", func(s *story) { s.v.Done = 55 }, Replaced},
		step{"on the reader's instance", func(s *story) { s.r.By = 0 }, Replaced},
		step{"which the reader joined", func(s *story) { s.r.Source = Awaited }, allowed},
	)
}

func TestAValueThatLandedLateLastsUntilItIsSwept(t *testing.T) {
	tell(t,
		step{"a lease", func(s *story) { s.rules.Lease = true }, Replaced},
		step{"late, but before the write", func(s *story) { s.v.Swept = 55 }, Replaced},
		step{"on top of it", func(s *story) { s.v.Stored = Span{45, 45} }, allowed},
		step{"swept", func(s *story) { s.v.Swept = 48 }, Replaced},
	)
}

func TestAMarkRulesOutOnlyFresh(t *testing.T) {
	tell(t,
		step{"fresh", func(s *story) { s.w.Effect = Marks }, Marked},
		step{"stale", func(s *story) { s.r.Source = Cached }, allowed},
	)
}

func TestATagReachesTheValuesThatHaveItAndTheReadersThatNameIt(t *testing.T) {
	tag := []string{"t"}
	forget := func(s *story) { s.rules.Forgot = func(string, Span) bool { return true } }
	tell(t,
		step{"no tag", func(s *story) { s.w.Tag = "t" }, allowed},
		step{"the reader's", func(s *story) { s.r.Tags = tag }, Replaced},
		step{"a lost record", forget, allowed},
		step{"the producer's", func(s *story) { s.v.ProducerTags = tag }, Replaced},
		step{"while it ran", func(s *story) { s.v.Done = 45 }, allowed},
		step{"the value's", func(s *story) { s.v.Tags = tag }, Replaced},
	)
}

func TestAFallbackKnowsOfItsOwnInstancesRemovalsUntilItEnds(t *testing.T) {
	waiting := Read{Span: Span{25, 60}, By: 1, Key: "a", Value: "a1", Source: Fallback}
	tell(t,
		step{"a value that expires", func(s *story) { s.v.Expire = 1 }, Replaced},
		step{"and is kept", func(s *story) { s.rules.StaleIfError = 100 }, Replaced},
		step{"in real time", func(s *story) { s.r = waiting }, allowed},
		step{"in virtual time", func(s *story) { s.rules.Instant = true }, RemovedSince},
		step{"another's removal", func(s *story) { s.r.By = 2 }, allowed},
	)
}

func TestDeadlinesHold(t *testing.T) {
	tell(t,
		step{"no write", func(s *story) { s.w.Key = "b" }, allowed},
		step{"fresh for too long", func(s *story) { s.v.FreshFor = 5 }, Overdue},
		step{"stale", func(s *story) { s.r.Source = Cached }, allowed},
		step{"expired", func(s *story) { s.v.Expire = 10 }, Overdue},
		step{"kept for errors", func(s *story) { s.rules.StaleIfError = 30 }, Overdue},
		step{"as a fallback", func(s *story) { s.r.Source = Fallback }, allowed},
		step{"kept too long", func(s *story) { s.rules.StaleIfError = 5 }, Overdue},
		step{"not yet expired", func(s *story) { s.v.Expire = 80 }, EarlyFallback},
		step{"unless by jitter", func(s *story) { s.rules.Jitter = 0.5 }, allowed},
	)
}

func TestAnAnswerMustHaveBeenMade(t *testing.T) {
	tell(t,
		step{"another key's value", func(s *story) { s.v.Key = "b" }, Invented},
		step{"nobody's value", func(s *story) { s.r.Value = "a2" }, Invented},
	)
	tell(t,
		step{"not found", func(s *story) { s.r.Value = "" }, Invented},
		step{"as a producer once said", func(s *story) { s.v.NotFound = true }, Replaced},
		step{"with no write since", func(s *story) { s.w.Key = "b" }, allowed},
	)
}
