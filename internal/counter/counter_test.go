package counter

import (
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestNoIncrementIsLost(t *testing.T) {
	var (
		set Set
		wg  sync.WaitGroup
	)
	for worker := range 32 {
		wg.Go(func() {
			for range 1000 {
				set.Inc(worker % 2)
			}
		})
	}
	wg.Wait()
	assert.Equal(t, []uint64{16000, 16000, 0}, []uint64{set.Load(0), set.Load(1), set.Load(2)})
}
