package cached_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
)

func audited(t *testing.T, run func(*testing.T, cached.Options)) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.Audit = 1
		run(t, opts)
	})
}

func requireAudits(t *testing.T, stats cached.Stats, audits, mismatches int) {
	t.Helper()
	require.Equal(t, [2]int{audits, mismatches}, [2]int{int(stats.Audits), int(stats.Mismatches)})
}

func TestOneForgottenUnsetIsOneMismatch(t *testing.T) {
	audited(t, func(t *testing.T, opts cached.Options) {
		var (
			logs Logs
			age  time.Duration
		)
		opts.Logger = logs.Logger()
		opts.Observer.OnEvent = func(_ context.Context, e cached.Event) {
			if e.Kind == cached.EventMismatch {
				age = e.Duration
			}
		}
		c := New(t, opts)
		for i := range 20 {
			Set(t, c, fmt.Sprint("key", i), "secret")
		}
		pass(5 * time.Second)
		for i := range 40 {
			value := "secret"
			if i%20 == 7 {
				value = "another secret"
			}
			Ask(t.Context(), c, fmt.Sprint("key", i%20), Value(value)).Ends(t, nil)
			synctest.Wait()
		}
		requireAudits(t, c.Stats(), 40, 1)
		require.Equal(t, 5*time.Second, age)
		require.Equal(t, 1, logs.Count("key=key7 age=5s"))
		require.Zero(t, logs.Count("secret"))
		Holds(t, c, "key7", "another secret")
	})
}

func TestAuditsCoverBatchesLoadersAndMissingRows(t *testing.T) {
	audited(t, func(t *testing.T, opts cached.Options) {
		opts.NotFoundFor = time.Hour
		c := New(t, opts)
		Ask(t.Context(), c, "inserted", Failure(cached.ErrNotFound)).Ends(t, cached.ErrNotFound)
		require.NoError(t, c.SetMany(t.Context(), map[string]string{"a": "v-a", "b": "wrong", "deleted": "v"}))
		AskMany(t.Context(), c, Echo, "a", "inserted").Ends(t, nil)
		Serves(t, c, "deleted", Failure(cached.ErrNotFound), "v", cached.Fresh)
		_, err := cached.NewBatchLoader(c, Echo, cached.Batch{}).Load(t.Context(), "b")
		require.NoError(t, err)
		pass(time.Second)
		requireAudits(t, c.Stats(), 4, 3)
	})
}

func TestAnAuditLeavesNotFoundInPlaceUntilAMark(t *testing.T) {
	audited(t, func(t *testing.T, opts cached.Options) {
		opts.NotFoundFor = time.Hour
		c, origin := New(t, opts), NewOrigin(t)
		Ask(t.Context(), c, "k", Failure(cached.ErrNotFound)).Ends(t, cached.ErrNotFound)
		Ask(t.Context(), c, "k", origin.Produce).Ends(t, cached.ErrNotFound)
		origin.Next()
		require.Equal(t, cached.EntryNotFound, stateOf(t, c, "k"))
		require.NoError(t, c.MarkStale(t.Context(), "k"))
		require.NotEqual(t, cached.EntryNotFound, stateOf(t, c, "k"))
	})
}

func TestAuditTakesItsShareOfHits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := New(t, cached.Options{URL: "memory://", Audit: 0.25})
		for range 2000 {
			_, _ = c.GetOrElse(t.Context(), "k", Value("v"))
			synctest.Wait()
		}
		require.InDelta(t, 500, c.Stats().Audits, 150) // Over seven standard deviations.
	})
}

func TestAKeyThatIsWrittenDuringItsAuditIsNotCounted(t *testing.T) {
	ctx := context.Background()
	for name, write := range map[string]func(*Cache) error{
		"Set":        func(c *Cache) error { return c.Set(ctx, "k", "set") },
		"Unset":      func(c *Cache) error { return c.Unset(ctx, "k") },
		"mark":       func(c *Cache) error { return c.MarkStale(ctx, "k") },
		"invalidate": func(c *Cache) error { return c.InvalidateTags(ctx, "t") },
	} {
		for writer := range 2 {
			t.Run(fmt.Sprint(name, writer), func(t *testing.T) {
				audited(t, func(t *testing.T, opts cached.Options) {
					fleet, origin := Fleet(t, 2, opts), NewOrigin(t)
					Set(t, fleet[0], "k", "old", cached.Tags("t"))
					Serves(t, fleet[0], "k", origin.Produce, "old", cached.Fresh)
					load := origin.Next()
					require.NoError(t, write(fleet[writer]))
					load.Return("audit's")
					synctest.Wait()
					requireAudits(t, fleet[0].Stats(), 0, 0)
					value, _, _ := fleet[0].Get(ctx, "k")
					require.NotEqual(t, "audit's", value)
				})
			})
		}
	}
}

func TestAnAuditThatFailsKeepsTheValue(t *testing.T) {
	audited(t, func(t *testing.T, opts cached.Options) {
		c := New(t, opts)
		Set(t, c, "k", "v")
		for range 3 {
			Serves(t, c, "k", Failure(ErrOrigin), "v", cached.Fresh)
			synctest.Wait()
		}
		requireAudits(t, c.Stats(), 0, 0)
		require.EqualValues(t, 1, c.Stats().LoadErrors)
	})
}

func TestAnAuditGivesWayToOtherLoads(t *testing.T) {
	audited(t, func(t *testing.T, opts cached.Options) {
		opts.MaxLoads = 1
		c, origin := New(t, opts), NewOrigin(t)
		Set(t, c, "k", "v")
		Serves(t, c, "k", hang[string], "v", cached.Fresh)
		synctest.Wait()
		start := time.Now()
		miss := Ask(t.Context(), c, "missing", origin.Produce)
		load := origin.Next()
		require.Zero(t, time.Since(start))

		Serves(t, c, "k", origin.Produce, "v", cached.Fresh)
		load.Return("loaded")
		miss.Returns(t, "loaded", cached.Loaded)
		synctest.Wait()
		require.Equal(t, 1, origin.Calls())
		require.Zero(t, c.Stats().SkippedLoads+c.Stats().LoadErrors)
	})
}

func TestNobodyWaitsForAnAuditOfAValueThatHasExpired(t *testing.T) {
	audited(t, func(t *testing.T, opts cached.Options) {
		opts.Expire = time.Second
		fleet := Fleet(t, 2, opts)
		for _, c := range fleet {
			Set(t, fleet[0], "k", "v")
			Serves(t, fleet[0], "k", hang[string], "v", cached.Fresh)
			pass(time.Second)
			start := time.Now()
			Serves(t, c, "k", Value("new"), "new", cached.Loaded)
			require.Zero(t, time.Since(start))
		}
	})
}

func TestAValueWithinTheLagIsNotAudited(t *testing.T) {
	audited(t, func(t *testing.T, opts cached.Options) {
		opts.ReplicaLag = time.Second
		c := New(t, opts)
		Set(t, c, "k", "new")
		Serves(t, c, "k", Value("the replica's"), "new", cached.Fresh)
		synctest.Wait()
		requireAudits(t, c.Stats(), 0, 0)
		Holds(t, c, "k", "new")
	})
}

type anyCase struct{ Text string }

func (a anyCase) Equal(b anyCase) bool { return strings.EqualFold(a.Text, b.Text) }

func TestEqualValuesAreNoMismatch(t *testing.T) {
	type row struct {
		Name  anyCase
		At    time.Time
		Price *int
		Stock map[string]any
		Tags  []string `json:",omitempty"`
	}
	audited(t, func(t *testing.T, opts cached.Options) {
		c, now := Open[*row](t, "rows", opts), time.Now()
		require.NoError(t, c.Set(t.Context(), "k", &row{Name: anyCase{"tom"}, At: now, Price: new(1), Stock: map[string]any{"a": 1, "b": 2}}))
		same := &row{Name: anyCase{"TOM"}, At: now.Round(0).UTC(), Price: new(1), Stock: map[string]any{"b": 2, "a": 1}, Tags: []string{}}
		_, err := c.GetOrElse(t.Context(), "k", Value(same))
		require.NoError(t, err)
		synctest.Wait()
		requireAudits(t, c.Stats(), 1, 0)
	})
}
