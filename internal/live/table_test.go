package live

import (
	"runtime"
	"strconv"
	"testing"
	"testing/synctest"
	"time"
	"weak"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached/internal/clock"
)

func put(t *testing.T, table *Table, key string, size int, life time.Duration) {
	t.Helper()
	require.NoError(t, table.Set(key, &Record{Bytes: Bytes(make([]byte, size)), Until: clock.Now().Deadline(life)}))
}

func TestDeadItemsLeaveUnread(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		table := New(Options{MaxEntries: 10, SweepEvery: time.Minute})
		put(t, table, "second", 0, time.Second)
		put(t, table, "hour", 0, time.Hour)
		put(t, table, "for ever", 0, 0)
		time.Sleep(time.Second + time.Minute)
		assert.Equal(t, 2, table.items.EstimatedSize())
		time.Sleep(time.Hour)
		assert.Equal(t, 1, table.items.EstimatedSize())
		assert.False(t, table.armed.Load(), "nothing is left to sweep")
	})
}

func TestBoundsHold(t *testing.T) {
	for name, test := range map[string]struct {
		opts Options
		most int
	}{
		"entries":           {Options{MaxEntries: 100}, 100},
		"bytes":             {Options{MaxBytes: 5000}, 50},
		"entries and bytes": {Options{MaxEntries: 10, MaxBytes: 5000}, 10},
	} {
		t.Run(name, func(t *testing.T) {
			table := New(test.opts)
			for i := range 1000 {
				put(t, table, strconv.Itoa(1000+i), 96, 0)
			}
			table.items.CleanUp()
			assert.Equal(t, test.most, table.items.EstimatedSize())
		})
	}
}

func TestDroppedTableIsCollected(t *testing.T) {
	table := New(Options{MaxEntries: 10, SweepEvery: time.Hour})
	put(t, table, "key", 0, time.Hour)
	dropped := weak.Make(table)
	assert.Eventually(t, func() bool {
		runtime.GC()
		return dropped.Value() == nil
	}, 10*time.Second, time.Millisecond)
}

func TestJoinedKeyIsFoundWithoutAllocating(t *testing.T) {
	table := New(Options{MaxEntries: 10})
	put(t, table, "name:key", 1, 0)
	assert.NotNil(t, table.GetJoined("name:", "key"))
	assert.Nil(t, table.GetJoined("", ""))
	assert.Zero(t, testing.AllocsPerRun(100, func() { table.GetJoined("name:", "key") }))
}

func TestDeleteFuncRemovesAMatchThatWasJustReplaced(t *testing.T) {
	table, replaced := New(Options{MaxEntries: 10}), false
	put(t, table, "key", 1, 0)
	table.DeleteFunc(func(string, Item) bool {
		if !replaced {
			replaced = true
			put(t, table, "key", 2, 0)
		}
		return true
	})
	assert.Nil(t, table.Get("key"))
}
