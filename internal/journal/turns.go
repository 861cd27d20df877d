package journal

import (
	"cmp"
	"context"
	"slices"
	"time"
)

// Author is who makes a write.
type Author uint8

// The authors.
const (
	ByUser   Author = iota
	ByLoad          // it is a load's result, which outdates no other load while it is under way
	ByRepeat        // it was entered when it first failed, so it is no new change
)

// Write is one write of a watched name, from its call to its end.
//
//	waiting ──> sending ──> ended
//	   ├──────> covered ──────┤
//	   └──────────────────────┘     its turn did not come in time
type Write struct {
	Watch  Watch
	Change Change
	By     Author
	// Expendable keeps its failure on a list of its own, where it crowds out no removal.
	Expendable bool

	// The shard's lock guards these.
	state writeState
	began Moment
	order uint64        // among the calls to write its name
	wake  chan struct{} // tells its caller that it waits no longer
}

type writeState uint8

const (
	waiting writeState = iota
	sending
	covered // a later write has done its work
	ended
)

// stuckAfter is how long a write without a timeout waits for another of the user's.
const stuckAfter = time.Second

// TakeTurns begins writes, whose names are distinct, and calls send with the indexes of those whose turn
// has come, until each has had its own. It never waits while it has a turn. A write
// that waits is not sent if a later one lands first: to every reader, that one came just after it.
//
// It gives up on those that still wait when ctx ends, or after timeout unless that is 0, and returns all that it
// did not send. The caller ends each write: those afterwards, and the others before send returns.
func TakeTurns(ctx context.Context, timeout time.Duration, writes []Write, send func(ready []int)) (unsent []int) {
	var (
		wake   chan struct{}
		ready  = make([]int, 0, len(writes))
		queued []int
	)
	for i := range writes {
		if writes[i].begin(&wake) {
			ready = append(ready, i)
		} else {
			queued = append(queued, i)
		}
	}
	if len(ready) > 0 {
		send(ready)
	}
	if len(queued) == 0 {
		return nil
	}
	ticker := time.NewTicker(cmp.Or(timeout, stuckAfter))
	defer ticker.Stop()
	for giveUp := false; len(queued) > 0 && !giveUp; {
		overdue := false
		select {
		case <-wake:
		case <-ticker.C:
			overdue = true
			giveUp = timeout > 0
		case <-ctx.Done():
			giveUp = true
		}
		ready = ready[:0]
		queued = slices.DeleteFunc(queued, func(i int) bool {
			state := writes[i].poll(overdue)
			switch state {
			case sending:
				ready = append(ready, i)
			case covered:
				unsent = append(unsent, i)
			default:
			}
			return state != waiting
		})
		if len(ready) > 0 {
			send(ready)
		}
	}
	return append(unsent, queued...)
}

// begin reports whether it is w's turn at once. If not, w will be told on wake, which is made if need be.
func (w *Write) begin(wake *chan struct{}) bool {
	r := w.Watch.record
	r.shard.mu.Lock()
	defer r.shard.mu.Unlock()
	r.calls++
	w.order = r.calls
	w.began = r.shard.group.Now()
	w.countLocked(1)
	if r.sending == nil {
		r.sending = w
		w.state = sending
		return true
	}
	if *wake == nil {
		*wake = make(chan struct{}, 1)
	}
	w.wake = *wake
	r.queue = append(r.queue, w)
	return false
}

func (w *Write) countLocked(n int32) {
	r := w.Watch.record
	switch w.By {
	case ByUser:
		r.underWay[w.Change] += n
	case ByLoad:
		r.underWay[Reloaded] += n
	case ByRepeat:
	}
	if r.shard.ofTags {
		r.shard.group.tags.underWay.Add(int64(n))
	}
}

// poll returns w's state. If it is overdue, it goes ahead of a write of the user's that is stuck:
// that call has yet to return, so either may come first.
func (w *Write) poll(overdue bool) writeState {
	r := w.Watch.record
	r.shard.mu.Lock()
	defer r.shard.mu.Unlock()
	if overdue && w.state == waiting && w.By == ByUser && r.sending.By == ByUser {
		r.giveTurnLocked(w)
	}
	return w.state
}

// Outcome is how a write ended.
type Outcome uint8

// The outcomes.
const (
	Failed    Outcome = iota // it is not known to have landed; a removal or a mark is then pending
	Landed                   // the server has it
	Withdrawn                // it turned out that there was nothing to write
)

// Receipt is what the journal has to say of a write that has ended.
type Receipt struct {
	Entered  bool   // it was a change, and was not withdrawn
	Watched  bool   // by somebody beside its writer
	Moment   Moment // of its end
	Overlap  Change // what other writes that ended while it was under way did
	Covered  bool   // it was not sent, because a later write did its work
	Overflow bool   // it failed, and there is no room to keep it pending
}

// End enters the write's outcome, and passes the turn on.
func (w *Write) End(outcome Outcome) (receipt Receipt) {
	r := w.Watch.record
	r.shard.mu.Lock()
	defer r.shard.mu.Unlock()
	receipt.Overlap = r.endedLocked(w.began)
	receipt.Covered = w.state == covered
	receipt.Entered = outcome != Withdrawn && w.By != ByRepeat
	receipt.Watched = r.watches > 1
	if receipt.Entered && (receipt.Watched || r.shard.ofTags) {
		r.stampLocked(w.Change)
	} else if receipt.Entered {
		r.shard.journal.tell(r.name, w.Change) // Nobody can ask, so all keys' writes need not share the clock.
	}
	receipt.Moment = r.shard.group.Now()
	switch {
	case receipt.Covered:
	case outcome == Landed:
		r.landLocked(w)
		r.coverLocked(w)
	case outcome == Failed && w.By != ByRepeat && w.Change >= Marked:
		receipt.Overflow = !r.failLocked(w.Change, w.order, w.Expendable)
	}
	if r.sending == w {
		r.passTurnLocked()
	} else {
		r.dequeueLocked(w)
	}
	w.state = ended
	w.countLocked(-1)
	return receipt
}

// passTurnLocked gives the turn to the oldest write. If that is the user's, it goes instead to the last of
// the user's greatest changes, which covers those before it. So a crowd of writes takes two trips.
func (r *record) passTurnLocked() {
	r.sending = nil
	if len(r.queue) == 0 {
		return
	}
	next := r.queue[0]
	for _, w := range r.queue {
		if next.By == ByUser && w.By == ByUser && w.Change >= next.Change {
			next = w
		}
	}
	r.giveTurnLocked(next)
}

func (r *record) giveTurnLocked(w *Write) {
	r.sending = w
	w.signal(sending)
	r.dequeueLocked(w)
}

func (r *record) dequeueLocked(w *Write) {
	r.queue = slices.DeleteFunc(r.queue, func(other *Write) bool { return other == w })
}

// coverLocked releases the writes that w, which has landed, went ahead of.
func (r *record) coverLocked(w *Write) {
	r.queue = slices.DeleteFunc(r.queue, func(other *Write) bool {
		covers := w.By == ByUser && other.By == ByUser && other.order < w.order && other.Change <= w.Change
		if covers {
			other.signal(covered)
		}
		return covers
	})
}

func (w *Write) signal(state writeState) {
	w.state = state
	select {
	case w.wake <- struct{}{}:
	default:
	}
}

// Clear calls remove once the writes that are being sent have ended, or one could land behind it.
// It is a write of every key.
func (j *Journal) Clear(ctx context.Context, remove func() error) error {
	j.clearing.Add(1)
	defer j.clearing.Add(-1)
	defer j.NoteClear()
	var turns []Write
	eachRecord(j.keys[:], func(r *record) {
		if r.sending != nil {
			turns = append(turns, Write{Watch: r.watchLocked(), By: ByRepeat})
		}
	})
	withdraw := func(at []int) {
		for _, i := range at {
			turns[i].End(Withdrawn)
			turns[i].Watch.Close()
		}
	}
	withdraw(TakeTurns(ctx, 0, turns, withdraw))
	if err := ctx.Err(); err != nil {
		return err
	}
	return remove()
}
