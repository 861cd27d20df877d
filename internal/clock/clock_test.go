package clock

import (
	"math"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestArithmeticStopsAtTheEnds(t *testing.T) {
	assert.Equal(t, Never, Time(1).Add(math.MaxInt64))
	assert.Equal(t, Never, Never.Add(-time.Hour))
	assert.Equal(t, LongAgo, Time(-1).Add(math.MinInt64))
	assert.Equal(t, Never, Time(5).Deadline(0))
	assert.Zero(t, LongAgo.Left())
}

func TestWallRoundTrips(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		wall, later := ReadWall(), Now().Add(time.Hour)
		assert.Equal(t, time.Now().Add(time.Hour).UnixMilli(), wall.UnixMilli(later))
		assert.Equal(t, later, wall.FromUnixMilli(wall.UnixMilli(later)))
		assert.Equal(t, Never, wall.FromUnixMilli(wall.UnixMilli(Never)))
		assert.Greater(t, wall.FromUnixMilli(1<<53), later)
		assert.Less(t, wall.FromUnixMilli(1), Now())
		assert.Equal(t, time.Duration(math.MaxInt64), (Never - 1).Left(), "a bubble's clock is before the epoch")
	})
}
