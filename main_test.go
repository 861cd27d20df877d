package cached_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
	"github.com/cached/cached/memory"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var near = cached.Near{MaxEntries: 100}

// eachStore calls run with options for each way that a cache keeps its entries.
func eachStore(t *testing.T, within func(*testing.T, func(*testing.T)), run func(*testing.T, cached.Options)) {
	for name, opts := range map[string]cached.Options{"live": {}, "bytes": {}, "near": {Near: near}, "lease": {Lease: time.Second}} {
		t.Run(name, func(t *testing.T) {
			within(t, func(t *testing.T) {
				if opts.Backend = NewSpy(t); name == "live" {
					opts.Backend = newMemory(t, memory.Options{})
				}
				run(t, opts)
			})
		})
	}
}

// everywhere runs a test in a bubble on each kind of store.
func everywhere(t *testing.T, run func(*testing.T, cached.Options)) { eachStore(t, synctest.Test, run) }

func inRealTime(t *testing.T, run func(*testing.T)) { run(t) }

// spied runs a test in a bubble, with a backend that it can steer.
func spied(t *testing.T, run func(*testing.T, *Spy)) {
	synctest.Test(t, func(t *testing.T) { run(t, NewSpy(t)) })
}

func newMemory(t *testing.T, opts memory.Options) *memory.Backend {
	b, err := memory.New(opts)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, b.Close()) })
	return b
}

// pass lets d go by, and then everything that it sets off.
func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// parked returns call once it can go no further.
func parked(t *testing.T, call *Call) *Call {
	t.Helper()
	synctest.Wait()
	if !call.Pending() {
		t.Fatalf("the call returned %q, %v", call.Value, call.Err)
	}
	return call
}

func TestBehaviour(t *testing.T) { eachStore(t, inRealTime, CheckBehaviour) }

// hang is a producer that waits for the end of its context.
func hang[V any](ctx context.Context) (none V, _ error) {
	<-ctx.Done()
	return none, ctx.Err()
}
