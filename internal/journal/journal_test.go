package journal_test

import (
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	. "github.com/cached/cached/internal/journal"
)

// write makes a write that ends with outcome, and calls during while it is on the wire.
func write(t *testing.T, name Watch, change Change, outcome Outcome, during func()) (receipt Receipt) {
	defer name.Close()
	writes := []Write{{Watch: name, Change: change}}
	unsent := TakeTurns(t.Context(), 0, writes, func([]int) {
		during()
		receipt = writes[0].End(outcome)
	})
	for range unsent {
		receipt = writes[0].End(Failed)
	}
	return receipt
}

func nothing() {}

func assertEmpty(t *testing.T, j *Journal) {
	t.Helper()
	keys, tags := j.Len()
	assert.Zero(t, keys+tags)
}

func TestWriteIsLaterThanEveryMomentUntilItEnds(t *testing.T) {
	j := New(0)
	before, other := j.Watch("key"), j.Watch("other")
	var during Watch
	write(t, j.Watch("key"), Marked, Landed, func() {
		during = j.Watch("key")
		assert.Equal(t, []Change{Marked, Unchanged}, []Change{during.Since(), during.EndedSince()})
	})
	after := j.Watch("key")
	assert.Equal(t, []Change{Marked, Marked}, []Change{before.EndedSince(), during.EndedSince()})
	assert.Equal(t, []Change{Unchanged, Unchanged}, []Change{after.Since(), other.Since()})
	j.Note("key", Removed)
	j.Note("key", Reloaded)
	assert.Equal(t, Removed, after.Since())
	CloseAll([]Watch{before, during, after, other})
	assertEmpty(t, j)
}

func TestFailedWriteIsPendingUntilALaterOneDoesAsMuch(t *testing.T) {
	j := New(0)
	write(t, j.Watch("key"), Removed, Failed, nothing)
	read := j.Watch("key")
	write(t, j.Watch("key"), Marked, Landed, nothing)
	assert.Equal(t, Removed, read.StillPending())
	write(t, j.Watch("key"), Removed, Landed, nothing)
	assert.Equal(t, []Change{Unchanged, Removed}, []Change{read.StillPending(), read.Pending()})
	read.Close()
	assertEmpty(t, j)
}

func TestWritesThatWaitAreCoveredByTheLastIfThatLands(t *testing.T) {
	for outcome, want := range map[Outcome][]int{Landed: {0, 3}, Failed: {0, 3, 2, 1}} {
		synctest.Test(t, func(t *testing.T) {
			j, release := New(0), make(chan struct{})
			var sent []int
			for i := range 4 {
				go write(t, j.Watch("key"), Removed, outcome, func() {
					sent = append(sent, i)
					<-release
				})
				synctest.Wait()
			}
			close(release)
			synctest.Wait()
			assert.Equal(t, want, sent)
		})
	}
}

func TestTagIsRememberedForTheRetentionAndForAnyOlderWatch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		j, tags := New(time.Minute), []string{"tag"}
		slow := j.Watch("key")
		j.NoteTag("tag", Marked)
		time.Sleep(time.Hour)
		assert.Equal(t, []Change{Marked, Unchanged}, []Change{slow.Since(tags), slow.Since([]string{"other"})})
		slow.Close()
		time.Sleep(2 * time.Minute)
		assertEmpty(t, j)
		change, _ := j.TagsEndedSince(slow.Moment, []string{"other"})
		assert.Equal(t, Removed, change, "it cannot tell any more")
	})
}

func TestPastItsBoundItForgetsTheOldestTagsAndAnswersRemovedForThen(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		j, long := New(time.Hour), strings.Repeat("t", 32<<10)
		early, recent := j.Watch("key"), j.Now()
		for i := range 3000 {
			recent = j.Now()
			j.NoteTag(long+strconv.Itoa(i), Removed)
		}
		_, tags := j.Len()
		assert.Less(t, tags, 1100)
		assert.Equal(t, []Change{Unchanged, Removed}, []Change{early.Since(), early.Since([]string{"other"})})
		assert.Equal(t, Unchanged, early.From(recent).Since([]string{"other"}))
	})
}
