package limit

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	_ "github.com/cached/cached/internal/testkit/seeded"
)

func granted(ch <-chan struct{}) bool {
	select {
	case <-ch:
		return true
	default:
		return false
	}
}

var atOnce = func() chan struct{} {
	ch := make(chan struct{})
	close(ch)
	return ch
}()

func TestOldestGoesFirstAndOneThatLeavesIsSkipped(t *testing.T) {
	l := New(1)
	first, gone, second, third := l.NewPermit(), l.NewPermit(), l.NewPermit(), l.NewPermit()
	require.True(t, first.TryAcquire())
	gone.Acquire()
	secondTurn, thirdTurn := second.Acquire(), third.Acquire()
	third.Hurry()
	gone.Release()
	first.Release()
	assert.Equal(t, []bool{true, false}, []bool{granted(secondTurn), granted(thirdTurn)})
}

func TestOnlyAnUrgentLoadBorrowsALentPlaceAndItsLenderGetsItBackFirst(t *testing.T) {
	l := New(1)
	outer, ordinary, inner, other := l.NewPermit(), l.NewPermit(), l.NewPermit(), l.NewPermit()
	require.True(t, outer.TryAcquire())
	ordinaryTurn, innerTurn := ordinary.Acquire(), inner.Acquire()
	outer.Lend()
	assert.False(t, granted(ordinaryTurn) || granted(innerTurn))
	inner.Hurry()
	assert.Equal(t, []bool{false, true}, []bool{granted(ordinaryTurn), granted(innerTurn)})
	other.Hurry()
	otherTurn := other.Acquire()
	outer.Reclaim(atOnce)
	assert.Equal(t, returning, outer.state)
	inner.Release()
	assert.Equal(t, working, outer.state)
	assert.False(t, granted(ordinaryTurn) || granted(otherTurn))
}

func TestNoLimitGrantsEverything(t *testing.T) {
	l := New(0)
	p := l.NewPermit()
	assert.True(t, p.TryAcquire())
	p.Hurry()
	p.Release()
	assert.False(t, l.Full())
}

func TestNeverTooManyWorkAndNoPlaceStaysFreeForOneThatMayHaveIt(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		l := New(rapid.IntRange(1, 3).Draw(t, "size"))
		permits := []*Permit{l.NewPermit(), l.NewPermit(), l.NewPermit(), l.NewPermit(), l.NewPermit()}
		count := func(states ...state) (n int) {
			for _, p := range permits {
				if slices.Contains(states, p.state) {
					n++
				}
			}
			return n
		}
		for range 100 {
			switch p, step := rapid.SampledFrom(permits).Draw(t, "permit"), rapid.IntRange(0, 5).Draw(t, "step"); {
			case step < 2 && p.state == idle:
				p.Acquire()
			case step == 2:
				p.Hurry()
			case step == 3 && p.state >= working:
				p.Lend()
			case step == 4 && p.loans > 0:
				p.Reclaim(atOnce)
			case step == 5:
				p.Release()
			}
			require.LessOrEqual(t, count(working), l.size)
			for _, p := range permits {
				may := p.state == returning || (p.state == queued && (p.urgent || count(working, lent, returning) < l.size))
				require.False(t, may && count(working) < l.size, "a place is free for one that waits")
			}
		}
	})
}
