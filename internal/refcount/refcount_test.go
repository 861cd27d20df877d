package refcount

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestValueLastsUntilItsLastUserLeavesOrItIsRetired(t *testing.T) {
	var table Table[string, int]
	opened := 0
	acquire := func(key string, want int) func() bool {
		t.Helper()
		got, release := table.Acquire(key, func() int { opened++; return opened })
		assert.Equal(t, want, got)
		return release
	}
	first, second, other := acquire("a", 1), acquire("a", 1), acquire("b", 2)
	assert.False(t, first())
	assert.False(t, first(), "a second release is not another user's")
	assert.True(t, second())
	assert.True(t, other())
	assert.Empty(t, table.entries)

	old := acquire("a", 3)
	table.Retire("a", func(v int) bool { return v == 3 })
	acquire("a", 4)
	assert.True(t, old())
	table.Retire("a", func(v int) bool { return v == 3 })
	acquire("a", 4)
}
