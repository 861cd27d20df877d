package integration

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
	"github.com/cached/cached/internal/history"
)

var (
	soakFor  = flag.Duration("soak", 0, "repeat TestSoak with the next seeds until this much time has passed")
	soakSeed = flag.Uint64("soak.seed", 1, "the first seed of TestSoak")
)

var soakOptions = cached.Options{
	Timeout: 200 * time.Millisecond, Lease: time.Second, Near: cached.Near{MaxEntries: 100, For: 100 * time.Millisecond},
	StandbyFor: 300 * time.Millisecond, MaxLoads: 3, SoftTimeout: 15 * time.Millisecond,
	StaleIfError: time.Minute, RetryAfter: 20 * time.Millisecond,
}

// soakHolds are the instances' Hold options.
var soakHolds = [...]cached.Hold{{}, {Max: 2, OwnError: true}, {Fetches: 2}}

// soakGroup is keys with the same settings.
type soakGroup struct {
	keys             []string
	tags             []string
	freshFor, expire time.Duration
	quiet            bool // nobody writes them and their loads succeed, so one claim at a time covers each
}

// The keys that last an hour show a lost write, which the others would outlive.
var soakGroups = []*soakGroup{
	{keys: []string{"a0", "a1", "a2"}, freshFor: 40 * time.Millisecond, expire: 80 * time.Millisecond},
	{keys: []string{"b0", "b1", "b2"}, freshFor: 40 * time.Millisecond, expire: 80 * time.Millisecond, tags: []string{"b"}},
	{keys: []string{"c0", "c1", "c2"}, freshFor: time.Hour, expire: time.Hour},
	{keys: []string{"d0", "d1", "d2"}, freshFor: time.Hour, expire: time.Hour, tags: []string{"d"}},
	{keys: []string{"q0", "q1", "q2"}, freshFor: 40 * time.Millisecond, expire: 400 * time.Millisecond, tags: []string{"q"}, quiet: true},
}

func (g *soakGroup) options() []cached.Option {
	return []cached.Option{cached.FreshFor(g.freshFor), cached.Expire(g.expire), cached.Tags(g.tags...)}
}

// TestSoak runs three instances while their server is frozen, killed and restarted, and then judges
// every value that they served. Each phase waits for what it is there to show, so a slow machine only takes longer.
func TestSoak(t *testing.T) {
	t.Parallel()
	for seed, start := *soakSeed, time.Now(); seed == *soakSeed || (time.Since(start) < *soakFor && !t.Failed()); seed++ {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			t.Run("memcached", func(t *testing.T) { runSoak(t, seed, memcachedKind) })
			// A snapshot would bring back what was removed since.
			t.Run("redis", func(t *testing.T) { runSoak(t, seed, redisKind, "--save", "") })
		})
	}
}

func runSoak(t *testing.T, seed uint64, k kind, args ...string) {
	t.Parallel()
	server := k.start(t, args...)
	s := startSoak(t, seed, k.url(server.Addr()), k.name == "redis")
	kill := func() { server.Kill(); s.serverIs(serverKilled) }
	freeze := func() { server.Freeze(); s.serverIs(serverFrozen) }
	thaw := func() { s.serverIs(serverUp); server.Thaw() }
	restart := func() { s.serverIs(serverUp); server.Start() }

	s.calm(2 * soakOptions.Lease)
	s.outage(freeze, thaw)
	s.calm(0)
	s.outage(kill, restart)
	s.calm(0)
	random := rand.New(rand.NewPCG(seed, 0))
	for range 3 { // Blips, some too short to open a breaker.
		freeze()
		time.Sleep(time.Duration(50+random.IntN(400)) * time.Millisecond)
		thaw()
		time.Sleep(time.Duration(random.IntN(200)) * time.Millisecond)
	}
	s.outage(freeze, func() { kill(); restart() })
	s.calm(2 * soakOptions.Lease)
	s.stop()
	var nearFor []time.Duration
	for _, in := range s.fleet {
		nearFor = append(nearFor, in.nearFor)
	}
	s.judge(t, nearFor)
}

type soak struct {
	soakLog
	t       *testing.T
	seed    uint64
	fleet   []*soakInstance
	writing sync.RWMutex // held to keep the workers from writing
	loads   atomic.Uint64
	stop    func()
}

type soakInstance struct {
	*Cache
	id      int
	nearFor time.Duration
	running atomic.Int64
}

// soakTrace is where the hits of one call came from.
type soakTrace struct{ near, standby atomic.Bool }

type soakTraceKey struct{}

func startSoak(t *testing.T, seed uint64, url string, broadcasts bool) *soak {
	s := &soak{t: t, seed: seed, soakLog: soakLog{start: time.Now(), values: map[string]*soakValue{}}}
	for id, hold := range soakHolds {
		opts := soakOptions
		if opts.URL, opts.Hold = url, hold; id == 0 && broadcasts {
			opts.Near.For = time.Hour // Only evictions keep this one right.
		}
		opts.Observer.OnEvent = func(ctx context.Context, e cached.Event) {
			if e.Kind == cached.EventBackendError || e.Kind == cached.EventStandbyHit {
				s.troubled(id)
			}
			if trace, ok := ctx.Value(soakTraceKey{}).(*soakTrace); ok && e.Kind == cached.EventNearHit {
				trace.near.Store(true)
			} else if ok && e.Kind == cached.EventStandbyHit {
				trace.standby.Store(true)
			}
		}
		s.fleet = append(s.fleet, &soakInstance{Cache: Open[string](t, "soak", opts), id: id, nearFor: opts.Near.For})
	}
	ctx, cancel := context.WithCancel(t.Context())
	var wg sync.WaitGroup
	s.stop = func() { cancel(); wg.Wait() }
	t.Cleanup(s.stop)
	wg.Go(func() { s.watchForStalls(ctx) })
	for worker := range 5 * len(s.fleet) {
		wg.Go(func() {
			for random := rand.New(rand.NewPCG(seed, uint64(1+worker))); ctx.Err() == nil; {
				s.step(s.fleet[worker%len(s.fleet)], random)
			}
		})
	}
	return s
}

// calm runs for at least d with the server up. It ends with writes that only a repeat can land, and waits until every instance has them all.
func (s *soak) calm(d time.Duration) {
	s.lasts(d, "near hits, stale hits and soft timeouts", func(n cached.Stats) []uint64 {
		return []uint64{n.NearHits, n.StaleHits, n.SoftTimeouts}
	})
	s.writing.Lock()
	defer s.writing.Unlock()
	ended, cancel := context.WithCancel(s.t.Context())
	cancel()
	plain, tagged := soakGroups[2], soakGroups[3]
	s.write(ended, s.fleet[1], plain, plain.keys[:1], soakUnset)
	s.write(ended, s.fleet[2], plain, plain.keys[1:2], soakSet)
	s.write(ended, s.fleet[1], tagged, tagged.keys, soakInvalidate)
	for _, in := range s.fleet {
		for _, g := range []*soakGroup{plain, tagged} {
			for _, key := range g.keys {
				Until(s.t, fmt.Sprintf("every write of %s has reached instance %d", key, in.id), func() bool {
					value, found, err := in.Get(s.t.Context(), key)
					return err == nil && (!found || !s.replaced(key, value))
				})
			}
		}
	}
}

// outage runs between down and back, until every instance has served from standby and a near copy has been given up.
func (s *soak) outage(down, back func()) {
	in := s.fleet[0]
	isNear := func() bool {
		trace := new(soakTrace)
		_, err := in.GetOrElse(context.WithValue(s.t.Context(), soakTraceKey{}, trace), "pilot", Value("pilot"))
		return assert.NoError(s.t, err) && trace.near.Load()
	}
	Until(s.t, "there is a near copy", isNear)
	down()
	s.lasts(1200*time.Millisecond, "standby hits", func(n cached.Stats) []uint64 { return []uint64{n.StandbyHits} })
	Until(s.t, "the near copy is given up", func() bool { return !isNear() })
	back()
}

// lasts waits for d, and until those counters have risen on every instance.
func (s *soak) lasts(d time.Duration, what string, counters func(cached.Stats) []uint64) {
	var before [][]uint64
	for _, in := range s.fleet {
		before = append(before, counters(in.Stats()))
	}
	time.Sleep(d)
	for _, in := range s.fleet {
		for i, was := range before[in.id] {
			Until(s.t, "every instance has had "+what, func() bool { return counters(in.Stats())[i] > was })
		}
	}
}

func (s *soak) step(in *soakInstance, random *rand.Rand) {
	time.Sleep(time.Duration(random.IntN(6000)) * time.Microsecond)
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	g := soakGroups[random.IntN(len(soakGroups))]
	keys, kind, impatient := g.keys, random.IntN(100), random.IntN(8) == 0
	if i := random.IntN(len(keys)); random.IntN(5) > 0 {
		keys = keys[i : i+1]
	}
	if kind >= int(soakWriteKinds) || g.quiet || !s.writing.TryRLock() {
		if impatient {
			defer time.AfterFunc(5*time.Millisecond, cancel).Stop()
		}
		s.read(ctx, in, g, keys, kind%10 == 0)
		return
	}
	defer s.writing.RUnlock()
	if impatient {
		cancel()
	}
	s.write(ctx, in, g, keys, soakWriteKind(kind))
}

func (s *soak) write(ctx context.Context, in *soakInstance, g *soakGroup, keys []string, kind soakWriteKind) {
	if len(g.tags) == 0 && kind >= soakInvalidate {
		kind -= soakInvalidate
	}
	w := history.Write{Call: kind.String(), By: in.id, Effect: kind.effect()}
	w.Begin = s.now()
	var (
		values map[string]string
		err    error
	)
	switch kind {
	case soakSet:
		values = s.newValues(in.id, g, keys, false)
		err = in.SetMany(ctx, values, g.options()...)
	case soakUnset:
		err = in.UnsetMany(ctx, keys...)
	case soakMark:
		err = in.MarkStale(ctx, keys...)
	case soakInvalidate:
		keys, err = g.keys, in.InvalidateTags(ctx, g.tags...)
	default:
		keys, err = g.keys, in.MarkTagsStale(ctx, g.tags...)
	}
	s.finish(values, err)
	s.wrote(keys, w, err)
}

func (s *soak) read(ctx context.Context, in *soakInstance, g *soakGroup, keys []string, peek bool) {
	produce := func(_ context.Context, keys []string) (map[string]string, error) { return s.produce(in, g, keys) }
	trace, saw, begin := new(soakTrace), map[string]string{}, s.now()
	ctx = context.WithValue(ctx, soakTraceKey{}, trace)
	var (
		info cached.Info
		err  error
	)
	switch {
	case peek:
		saw, _ = in.GetMany(ctx, keys) // It alone returns a server's errors.
	case len(keys) > 1:
		saw, err = in.GetManyOrElse(ctx, keys, produce, g.options()...)
	default:
		saw[keys[0]], info, err = in.GetOrElseInfo(ctx, keys[0], func(ctx context.Context) (string, error) {
			values, err := produce(ctx, keys)
			return values[keys[0]], err
		}, g.options()...)
	}
	refused, left := soakHolds[in.id].Max > 0 && errors.Is(err, cached.ErrHoldFull), ctx.Err() != nil && errors.Is(err, context.Canceled)
	if !errors.Is(err, ErrOrigin) && !refused && !left {
		assert.NoError(s.t, err, "a load failed, though its origin had not")
	}
	r := history.Read{
		Call:    fmt.Sprintf("a read (%v)", info.Source),
		By:      in.id,
		Source:  history.SourceOf(info.Source),
		Near:    trace.near.Load(),
		Standby: trace.standby.Load(),
	}
	r.Begin = begin
	if peek {
		r.Source = history.Cached
	}
	s.saw(saw, soakRead{Read: r, alone: len(keys) == 1})
}

// produce often outlasts SoftTimeout, and sometimes fails.
func (s *soak) produce(in *soakInstance, g *soakGroup, keys []string) (_ map[string]string, err error) {
	values := s.newValues(in.id, g, keys, true)
	defer in.running.Add(-1)
	if in.running.Add(1) > int64(soakOptions.MaxLoads) {
		s.crowded.Store(true)
	}
	random := rand.New(rand.NewPCG(^s.seed, s.loads.Add(1)))
	time.Sleep(time.Duration(1+random.IntN(25)) * time.Millisecond)
	if !g.quiet && random.IntN(10) == 0 {
		err = ErrOrigin
	}
	if s.finish(values, err); err != nil {
		return nil, err
	}
	return values, nil
}
