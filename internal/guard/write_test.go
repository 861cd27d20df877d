package guard_test

import (
	"context"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/cachetest"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/guard"
	"github.com/cached/cached/internal/ownbackend"
	"github.com/cached/cached/internal/parallel"
)

// piped is shards with Redis's extras. Its trips list each write as key=value, and ignore their contexts.
type piped struct{ *shards }

func init() {
	ownbackend.Register(func(p piped) ownbackend.Set { return ownbackend.Set{WriteMany: p.write} })
}

func (p piped) write(_ context.Context, writes []ownbackend.Write) (written []ownbackend.Written) {
	var sent []string
	for _, w := range writes {
		sent = append(sent, w.Key+"="+string(w.Value[:min(len(w.Value), 8)]))
	}
	err := p.trip(p.life, sent...)
	for _, w := range writes {
		if written = append(written, ownbackend.Written{OK: string(w.Old) == "old", Err: err}); strings.HasSuffix(w.Key, "bad") {
			written[len(written)-1].Err = errKey
		}
	}
	return written
}

func (p piped) Swap(ctx context.Context, key string, old, value []byte, _ time.Duration) (bool, error) {
	written := p.write(ctx, []ownbackend.Write{{Item: backend.Item{Key: key, Value: value}, Old: old}})[0]
	return written.OK, written.Err
}

func (p piped) Set(ctx context.Context, key string, value []byte, ttl time.Duration) error {
	_, err := p.Swap(ctx, key, nil, value, ttl)
	return err
}

func (p piped) SetMany(context.Context, []backend.Item) []error { panic("WriteMany does its work") }

func pipelined(t *testing.T, latency time.Duration, run func(*testing.T, *guard.Guard, *shards)) {
	guardedAs(t, latency, func(s *shards) backend.Backend { return piped{s} }, run)
}

func write(ctx context.Context, g *guard.Guard, key, value string, op guard.Op) *cachetest.Call {
	return begin(func() error { return g.SetMany(ctx, []backend.Item{{Key: key, Value: []byte(value)}}, op)[0] })
}

func TestLoneWriteWaitsForNobody(t *testing.T) {
	pipelined(t, 100*time.Microsecond, func(t *testing.T, g *guard.Guard, _ *shards) {
		start := time.Now()
		write(t.Context(), g, "a", "v", op).Ends(t, nil)
		write(t.Context(), g, "a", "w", op).Ends(t, nil)
		assert.Equal(t, 200*time.Microsecond, time.Since(start))
	})
}

func TestMergedWriteKeepsItsOwnOutcomeAndIsNotSentOnceItsCallerHasLeft(t *testing.T) {
	pipelined(t, 100*time.Millisecond, func(t *testing.T, g *guard.Guard, s *shards) {
		ctx, cancel := context.WithCancel(t.Context())
		swap := func(key, old string, want bool) *cachetest.Call {
			return begin(func() error {
				ok, err := g.Swap(t.Context(), backend.Item{Key: key, Value: []byte("new")}, []byte(old), op)
				assert.Equal(t, want, ok)
				return err
			})
		}
		start := time.Now()
		write(t.Context(), g, "a1", "v", op)
		write(t.Context(), g, "a2", "v", op)
		leaver := write(ctx, g, "a-left", "v", op)
		expired := write(t.Context(), g, "a-expired", "v", guard.Op{Timeout: time.Microsecond})
		hasty := write(t.Context(), g, "a3", "v", guard.Op{Timeout: 10 * time.Millisecond})
		bad := write(t.Context(), g, "a-bad", "v", op)
		good := []*cachetest.Call{swap("a4", "old", true), swap("a5", "other", false), begin(func() error { return g.Delete(t.Context(), "a6", op) })}
		cancel()
		leaver.Ends(t, context.Canceled)
		expired.Ends(t, fault.ErrTimeout)
		hasty.Ends(t, fault.ErrTimeout)
		assert.Equal(t, 10*time.Millisecond, time.Since(start))
		bad.Ends(t, errKey)
		for _, call := range good {
			call.Ends(t, nil)
		}
		s.set(func() {
			assert.Equal(t, [][]string{{"a1=v"}, {"a2=v"}, {"a3=v", "a-bad=v", "a4=new", "a5=new", "a6="}}, s.trips)
		})
	})
}

func TestBackendThatWrapsAnotherSeesEveryWrite(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := &shards{life: t.Context()}
		g := guard.New(struct{ piped }{piped{s}}, new(parallel.Group), guard.Hooks{Timeout: func() time.Duration { return 0 }})
		defer g.Close()
		require.False(t, g.PipelinesSwaps())
		swapped := g.SwapMany(t.Context(), []guard.Swap{{Item: backend.Item{Key: "a1"}}, {Item: backend.Item{Key: "a2"}, Old: []byte("old")}}, op)
		assert.Equal(t, []guard.Swapped{{}, {OK: true}}, swapped)
		assert.Equal(t, []int{1, 1}, s.sizes())
	})
}
