package parallel

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestWaitEndsWithTheLastGoroutineOrTheLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var c Group
		start := time.Now()
		c.Go(func() {
			time.Sleep(2 * time.Second)
			c.Go(func() { time.Sleep(time.Second) })
		})
		c.Wait(time.Second)
		assert.Equal(t, time.Second, time.Since(start))
		c.Wait(time.Hour)
		c.Wait(time.Hour)
		assert.Equal(t, 3*time.Second, time.Since(start))
	})
}

func TestEachRunsAllWithinItsBound(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var sum atomic.Int64
		start := time.Now()
		Each(2*maxParallel, func(i int) {
			sum.Add(int64(i))
			time.Sleep(time.Second)
		})
		assert.EqualValues(t, maxParallel*(2*maxParallel-1), sum.Load())
		assert.Equal(t, 2*time.Second, time.Since(start))
	})
}
