//go:build thorough

package thorough

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/integration/servers"
	"github.com/cached/cached/internal/cachetest"
)

var (
	leased   = fields{"Lease": time.Minute}
	withNear = fields{"Near": fields{"MaxEntries": 10, "For": time.Hour}}
	tagged   = fields{"Tags": []string{"owner:ann & bob"}}
	oldValue = fields{"Value": "old"}
	newValue = fields{"Value": "new"}
)

// pair is two programs on one server. Where the order matters, a acts and b must honour it.
type pair struct{ url, a, b string }

func (p pair) run(t *testing.T, name string, opts fields, test func(t *testing.T, a, b *peer)) {
	t.Run(name, func(t *testing.T) {
		d := newDeployment(t, p.url)
		test(t, d.start(p.a, opts), d.start(p.b, opts))
	})
}

// TestRollingDeploy runs each release and today's code side by side, as two processes on one server.
func TestRollingDeploy(t *testing.T) {
	today := buildTodaysPeer(t)
	for _, commit := range releases {
		t.Run(commit, func(t *testing.T) {
			r := rollout{commit: commit, released: buildReleasedPeer(t, commit), today: today}
			t.Run("memcached", func(t *testing.T) { r.check(t, "memcached://"+servers.Memcached(t).Addr()) })
			t.Run("redis", func(t *testing.T) { r.check(t, "redis://"+servers.Redis(t).Addr()) })
		})
	}
}

// rollout is a release, and the programs that are built from it and from today's code.
type rollout struct{ commit, released, today string }

func (r rollout) check(t *testing.T, url string) {
	todayActs, releaseActs := pair{url, r.today, r.released}, pair{url, r.released, r.today}
	newer := r.commit != firstRelease
	t.Run("today honours the release", func(t *testing.T) { checkHonours(t, releaseActs, newer) })
	t.Run("the release honours today", func(t *testing.T) { checkHonours(t, todayActs, true) })
	t.Run("a flagged claim", func(t *testing.T) { checkFlaggedClaims(t, todayActs, newer) })
	t.Run("the release reads an entry with limits of its own", func(t *testing.T) { r.checkOwnLimits(t, url) })
	t.Run("a group is turned on", func(t *testing.T) { checkGroupDeploy(t, releaseActs) })
	if r.commit == firstRelease {
		t.Run("what the release cannot know", func(t *testing.T) { checkNewFeatures(t, todayActs) })
	}
}

// checkHonours checks all that b has to honour. newer says whether a has marks and UnsetMany.
func checkHonours(t *testing.T, p pair, newer bool) {
	checkEntries(t, p)
	checkClaims(t, p)
	checkRemovals(t, p)
	if newer {
		checkMarkedLoads(t, p)
	}
	if !strings.HasPrefix(p.url, "redis:") {
		return
	}
	checkEvictions(t, p, "set", "unset", "invalidate", "clear")
	checkLoadEvicts(t, p)
	if newer {
		checkEvictions(t, p, markOps...)
		checkLargeEviction(t, p)
	}
}

func tom() map[string]any {
	owner := map[string]any{"Name": strings.Repeat("Ann é ", 200), "Pets": map[string]any{"cats": 2.0}}
	return map[string]any{"Name": "Tom", "Weight": 1.5, "Owners": []any{owner}}
}

func checkEntries(t *testing.T, p pair) {
	for _, codec := range []string{"json", "fastjson", "cbor", "raw"} {
		for kind, value := range map[string]any{"": strings.Repeat("\"purr\"\n", 200), "kitten": tom()} {
			for _, above := range []int{0, 64} {
				if codec == "raw" && kind != "" {
					continue
				}
				opts := fields{"Codec": codec, "Type": kind, "CompressAbove": above}
				p.run(t, fmt.Sprint("entries ", opts), opts, func(_ *testing.T, a, b *peer) {
					for i, tags := range []fields{nil, tagged} {
						set, loaded := fields{"Key": fmt.Sprint("set", i)}, fields{"Key": fmt.Sprint(strings.Repeat("a long key ", 40), i)}
						missing := fields{"Key": fmt.Sprint("missing", i)}
						a.do("set", set, tags, fields{"Value": value})
						a.gives(value, cached.Loaded, "load", loaded, tags, fields{"Value": value})
						a.gives("not found", cached.Loaded, "load", missing, tags)
						b.holds(value, set)
						b.gives(value, cached.Fresh, "load", loaded, tags)
						b.gives("not found", cached.Fresh, "load", missing, tags, fields{"Value": value})
					}
				})
			}
		}
	}
	t.Run("a reader with fewer fields hits", func(t *testing.T) {
		d, chipped := newDeployment(t, p.url), tom()
		chipped["Chip"] = 7
		d.start(p.a, fields{"Type": "chipped"}).do("set", fields{"Value": chipped})
		d.start(p.b, fields{"Type": "kitten"}).holds(tom())
	})
}

func checkClaims(t *testing.T, p pair) {
	for name, tags := range map[string]fields{"plain": nil, "tagged": tagged} {
		p.run(t, "a miss waits for a claim, "+name, leased, func(t *testing.T, a, b *peer) {
			a.startHeldLoad(tags)
			b.holds(nil)
			b.do("start", tags, newValue)
			b.until("the read has missed", func(r reply) bool { return r.Stats.Misses >= 2 })
			time.Sleep(100 * time.Millisecond) // Time to load, were the claim ignored.
			a.do("release")
			b.gives("late", cached.Shared, "result")
			assert.Zero(t, b.do("stats").Producers)
		})
		p.run(t, "a claimed value is served stale, "+name, leased, func(t *testing.T, a, b *peer) {
			b.do("set", tags, oldValue, fields{"FreshFor": time.Millisecond})
			time.Sleep(5 * time.Millisecond)
			a.startHeldLoad(tags)
			b.gives("old", cached.Stale, "load", tags, newValue)
			time.Sleep(100 * time.Millisecond)
			a.do("release")
			cachetest.Until(t, "the refresh is stored", func() bool { return b.do("get").Value == "late" })
			assert.Zero(t, b.do("stats").Producers)
		})
	}
}

func checkRemovals(t *testing.T, p pair) {
	for op, want := range map[string]any{"set": "new", "unset": nil, "invalidate": nil} {
		p.run(t, op+" replaces an entry", nil, func(_ *testing.T, a, b *peer) {
			for range 2 { // The second time, the tag's record is the other program's.
				b.do("set", tagged, oldValue)
				b.holds("old")
				a.do(op, tagged, newValue)
				b.holds(want)
			}
		})
		p.run(t, op+" beats a load", leased, func(_ *testing.T, a, b *peer) {
			b.startHeldLoad(tagged)
			a.do(op, tagged, newValue)
			b.do("release")
			b.gives("late", cached.Loaded, "result")
			a.holds(want)
			b.holds(want)
		})
	}
	p.run(t, "storing with a tag invalidates nothing", nil, func(_ *testing.T, a, b *peer) {
		b.do("set", tagged, oldValue)
		a.do("set", tagged, newValue, fields{"Key": "other"})
		b.holds("old")
		a.holds("old")
	})
}

func checkEvictions(t *testing.T, p pair, ops ...string) {
	for _, op := range ops {
		p.run(t, op+" evicts a near copy", withNear, func(t *testing.T, a, b *peer) {
			b.do("set", tagged, oldValue)
			b.copies("old")
			a.do(op, tagged, newValue)
			cachetest.Until(t, "the copy is gone", func() bool {
				r := b.do("load", tagged, newValue)
				return r.Value != "old" || r.Source != cached.Fresh.String()
			})
		})
	}
}

// checkNewFeatures has today's code as a, and the first release as b.
func checkNewFeatures(t *testing.T, p pair) {
	for _, codec := range []string{"json", "fastjson", "cbor", "raw"} {
		t.Run("a Version is a miss, "+codec, func(t *testing.T) {
			d, missing := newDeployment(t, p.url), fields{"Key": "missing"}
			today, released := d.start(p.a, fields{"Codec": codec, "Version": "2"}), d.start(p.b, fields{"Codec": codec})
			today.do("set", newValue)
			today.gives("not found", cached.Loaded, "load", missing)
			released.gives("old", cached.Loaded, "load", oldValue)
			released.gives("old", cached.Loaded, "load", missing, oldValue)
			today.gives("new", cached.Loaded, "load", newValue)
			released.do("unset")
			today.holds(nil)
		})
	}
	t.Run("protobuf is a miss", func(t *testing.T) {
		d := newDeployment(t, p.url)
		d.start(p.a, fields{"Codec": "protobuf", "Type": "message"}).do("set", fields{"Value": fields{"value": "new"}})
		d.start(p.b, fields{"Codec": "raw"}).gives("old", cached.Loaded, "load", oldValue)
	})
	t.Run("the release's entry names no shape, and hits", func(t *testing.T) {
		d, chipped := newDeployment(t, p.url), tom()
		chipped["Chip"] = 0.0
		d.start(p.b, fields{"Type": "kitten"}).do("set", fields{"Value": tom()})
		d.start(p.a, fields{"Type": "chipped"}).holds(chipped)
	})
	p.run(t, "the release invalidates a producer's tag", nil, func(_ *testing.T, today, released *peer) {
		today.gives("old", cached.Loaded, "load", oldValue, fields{"LateTags": tagged["Tags"]})
		released.holds("old")
		released.do("invalidate", tagged)
		today.holds(nil)
		released.holds(nil)
	})
	for _, writer := range []string{"today", "the release"} {
		store := func(today, released *peer) {
			map[string]*peer{"today": today, "the release": released}[writer].do("set", tagged, oldValue)
			released.gives("old", cached.Fresh, "load", tagged)
		}
		p.run(t, "MarkStale is never fresh, stored by "+writer, nil, func(t *testing.T, today, released *peer) {
			store(today, released)
			today.do("mark")
			today.holds("old")
			require.Contains(t, []reply{{Value: "old", Source: "stale"}, {Value: "new", Source: "loaded"}}, released.do("load", tagged, newValue))
		})
		p.run(t, "MarkTagsStale is a miss, stored by "+writer, nil, func(_ *testing.T, today, released *peer) {
			store(today, released)
			today.do("mark tags", tagged)
			today.holds("old")
			released.gives("new", cached.Loaded, "load", tagged, newValue)
			today.gives("new", cached.Fresh, "load", tagged)
		})
	}
	for _, op := range []string{"mark", "mark tags"} {
		p.run(t, op+" beats the release's load", leased, func(_ *testing.T, today, released *peer) {
			released.startHeldLoad(tagged)
			today.do(op, tagged)
			released.do("release")
			released.gives("late", cached.Loaded, "result")
			released.holds(nil)
		})
	}
}
