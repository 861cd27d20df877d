package bench

import (
	"context"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
)

const (
	originWorkers = 10
	originTime    = 20 * time.Millisecond
	originRate    = int(originWorkers * time.Second / originTime) // calls a second
)

// weakOrigin serves a few calls at a time. The others queue, and cost it nothing if they give up.
type weakOrigin struct {
	workers chan struct{}
	takes   time.Duration

	mu         sync.Mutex
	start      time.Time
	calls      []time.Duration
	open, peak int // calls that are served or queued
}

func newWeakOrigin(workers int, takes time.Duration) *weakOrigin {
	return &weakOrigin{workers: make(chan struct{}, workers), takes: takes, start: time.Now()}
}

func (o *weakOrigin) fetch(ctx context.Context, i int) (Kitten, error) {
	o.mu.Lock()
	o.open++
	o.calls, o.peak = append(o.calls, time.Since(o.start)), max(o.peak, o.open)
	o.mu.Unlock()
	defer func() {
		o.mu.Lock()
		defer o.mu.Unlock()
		o.open--
	}()
	select {
	case o.workers <- struct{}{}:
		time.Sleep(o.takes)
		<-o.workers
		return kitten(i), nil
	case <-ctx.Done():
		return Kitten{}, ctx.Err()
	}
}

// reset forgets the calls so far, and returns the time from which the next ones are measured.
func (o *weakOrigin) reset() time.Time {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.start, o.calls, o.peak = time.Now(), nil, 0
	return o.start
}

func (o *weakOrigin) seen() (calls []time.Duration, peak int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return slices.Clone(o.calls), o.peak
}

func TestIncidentsOriginServesATenthOfTheTraffic(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		origin := newWeakOrigin(originWorkers, originTime)
		start := origin.reset()
		var wg sync.WaitGroup
		for i := range requestRate / 10 {
			wg.Go(func() {
				_, err := origin.fetch(t.Context(), i)
				assert.NoError(t, err)
			})
		}
		wg.Wait()
		assert.Equal(t, time.Second, time.Since(start))
		calls, peak := origin.seen()
		assert.Len(t, calls, originRate)
		assert.Equal(t, originRate, peak, "queued calls count")
	})
}
