package flight

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"pgregory.net/rapid"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/crew"
	_ "github.com/cached/cached/internal/testkit/seeded"
)

// actor is one call on a group. Times are milliseconds.
type actor struct {
	Does                    string
	Keys                    []string
	At, Takes, Leaves, Ends int
	Kind                    Kind
	Disposable              bool
}

var actors = rapid.Custom(func(t *rapid.T) actor {
	ms := rapid.IntRange(1, 12)
	return actor{
		Does:       rapid.SampledFrom([]string{"load", "load", "load", "refresh", "write", "clear"}).Draw(t, "does"),
		Keys:       rapid.SliceOfNDistinct(rapid.SampledFrom([]string{"a", "b", "c"}), 1, 3, rapid.ID).Draw(t, "keys"),
		At:         ms.Draw(t, "at"),
		Takes:      ms.Draw(t, "takes"),
		Leaves:     2 * ms.Draw(t, "leaves"),
		Ends:       2 * ms.Draw(t, "ends"),
		Kind:       Kind(rapid.IntRange(int(Failed), int(Passed)).Draw(t, "kind")),
		Disposable: rapid.Bool().Draw(t, "disposable"),
	}
})

func millis(n int) time.Duration { return time.Duration(n) * time.Millisecond }

// wire counts the write-backs and writes of each key that are under way.
type wire map[string]*[2]atomic.Int32

func (w wire) use(t *testing.T, key string, side int) {
	w[key][side].Add(1)
	defer w[key][side].Add(-1)
	assert.Zero(t, w[key][1-side].Load(), "a write and a write-back of one key overlap")
	time.Sleep(time.Millisecond)
}

func (a actor) act(t *testing.T, g *Group[string, int], w wire) {
	time.Sleep(millis(a.At))
	ctx, cancel := context.WithTimeout(t.Context(), millis(a.Leaves))
	defer cancel()
	req := Request[string, int]{Timeout: millis(a.Ends), Deadline: clock.Now().Add(millis(a.Ends)), Batch: len(a.Keys) > 1, Disposable: a.Disposable}
	req.Work = func(ctx context.Context, tickets []*Ticket[string, int]) {
		if !clock.Sleep(ctx, millis(a.Takes)) {
			return
		}
		verdicts := make([]Verdict[string], len(tickets))
		for i, ticket := range tickets {
			verdicts[i] = Verdict[string]{Kind: a.Kind, Value: ticket.Key()}
			if (a.Kind == Answered || a.Kind == Omitted) && g.Commit(ticket, verdicts[i]) {
				w.use(t, ticket.Key(), 0)
			}
		}
		g.Settle(tickets, verdicts)
	}
	write := func() error { w.use(t, a.Keys[0], 1); return nil }
	switch start := time.Now(); a.Does {
	case "load":
		outcomes, _ := g.Load(ctx, a.Keys, req)
		assert.LessOrEqual(t, time.Since(start), millis(min(a.Leaves, a.Ends)))
		for i, outcome := range outcomes {
			assert.True(t, outcome.Value == a.Keys[i] || outcome.Err != nil || outcome.Retry, "no answer, or another key's")
		}
	case "refresh":
		g.Refresh(ctx, a.Keys, func() Request[string, int] { return req })
	case "write":
		assert.NoError(t, g.Write(t.Context(), a.Keys[0], write))
	default:
		assert.NoError(t, g.WriteAll(t.Context(), write))
	}
}

func TestEveryCallEndsInTimeAndNothingIsLeftBehind(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		hold := Hold{rapid.IntRange(-1, 2).Draw(rt, "max"), rapid.IntRange(0, 3).Draw(rt, "fetches"), rapid.Bool().Draw(rt, "result"), rapid.Bool().Draw(rt, "error")}
		cast := rapid.SliceOfN(actors, 10, 40).Draw(rt, "actors")
		synctest.Test(t, func(t *testing.T) {
			var (
				workers crew.Crew
				wg      sync.WaitGroup
			)
			g, w := NewGroup[string, int](hold, 2, &workers), wire{"a": {}, "b": {}, "c": {}}
			for _, a := range cast {
				wg.Go(func() { a.act(t, g, w) })
			}
			wg.Wait()
			workers.Wait(time.Hour)
			assert.Zero(t, len(g.flights)+len(g.writing)+len(g.storing)+len(g.promoted)+g.refreshes+g.clearing)
		})
	})
}
