//go:build thorough

package thorough

import (
	"maps"
	"strings"
	"testing"

	"github.com/cached/cached"
	"github.com/cached/cached/integration/servers"
	"github.com/cached/cached/internal/cachetest"
)

// These tests follow "Turning a group on in a running fleet" in docs/derived.md.
// Each instance has two caches: its first holds pages, which are built from prices.

var (
	prices     = fields{"Cache": "prices"}
	productTag = fields{"Tags": []string{"product:7"}}
	allTag     = fields{"Tags": []string{"all"}}
)

// startShop runs program with both caches open.
func (d deployment) startShop(program string, opts ...fields) *peer {
	options := merged(opts...)
	p := d.start(program, options)
	d.open(p, "prices", options)
	return p
}

// grouped returns the options that the deploy brings.
func (d deployment) grouped() fields { return merged(fields{"Group": d.name, "Version": "2"}, allTag) }

func merged(parts ...fields) fields {
	all := fields{}
	for _, part := range parts {
		maps.Copy(all, part)
	}
	return all
}

// pageWith is the request for a page, at a time when the origin has that price.
func pageWith(price string) fields {
	return fields{"Reads": merged(prices, productTag, fields{"Op": "load", "Key": "k", "Value": price})}
}

// deploy runs a test on an instance of p.a without a group, and one of p.b with it.
func (p pair) deploy(t *testing.T, name string, opts fields, test func(t *testing.T, before, after *peer)) {
	t.Run(name, func(t *testing.T) {
		d := newDeployment(t, p.url)
		test(t, d.startShop(p.a, opts), d.startShop(p.b, opts, d.grouped()))
	})
}

// TestGroupDeployOnTodaysCode is for a fleet that has upgraded first, and so can turn its caches off.
func TestGroupDeployOnTodaysCode(t *testing.T) {
	today := buildTodaysPeer(t)
	check := func(t *testing.T, url string) {
		p := pair{url, today, today}
		checkGroupDeploy(t, p)
		t.Run("with the caches off, no value is wrong", func(t *testing.T) { checkGroupDeployWhileOff(t, p) })
	}
	t.Run("memcached", func(t *testing.T) { check(t, "memcached://"+servers.Memcached(t).Addr()) })
	t.Run("redis", func(t *testing.T) { check(t, "redis://"+servers.Redis(t).Addr()) })
}

// checkGroupDeploy has today's code as b.
func checkGroupDeploy(t *testing.T, p pair) {
	for name, opts := range map[string]fields{"plain": nil, "leased": leased} {
		p.deploy(t, "the steps leave no old value, "+name, opts, checkGroupSteps)
		p.deploy(t, "both sides come to hit, "+name, opts, func(_ *testing.T, before, after *peer) {
			after.gives("new", cached.Loaded, "load", pageWith("new"))
			before.gives("old", cached.Loaded, "load", pageWith("old"))
			after.do("load", pageWith("new")) // An earlier release has dropped its variant.
			before.gives("old", cached.Fresh, "load", pageWith("unused"))
			after.gives("new", cached.Fresh, "load", pageWith("unused"))
		})
	}
	p.deploy(t, "the group's invalidation stays on its own side", nil, func(_ *testing.T, before, after *peer) {
		before.do("load", pageWith("old"))
		after.do("load", pageWith("old"))
		after.do("invalidate", prices, productTag)
		after.holds(nil, prices)
		before.holds("old", prices)
	})
	t.Run("without a new Version, a tagged entry is a miss to the other side", func(t *testing.T) {
		d := newDeployment(t, p.url)
		before, after := d.start(p.a, nil), d.start(p.b, fields{"Group": d.name})
		before.do("set", productTag, oldValue)
		after.gives("new", cached.Loaded, "load", productTag, newValue)
		before.gives("old", cached.Loaded, "load", productTag, oldValue)
	})
	checkWritesCrossGroup(t, p)
}

func checkGroupSteps(_ *testing.T, before, after *peer) {
	// A page from before the deploy lacks its price's tag, so the group must not take it over.
	before.gives("1", cached.Loaded, "load", pageWith("1"))
	after.gives("2", cached.Loaded, "load", pageWith("2"))

	before.do("invalidate", prices, productTag)
	before.holds(nil, prices)
	after.gives("2", cached.Fresh, "load", pageWith("3"))

	// The last step, through one cache, covers that invalidation in both.
	after.do("invalidate", allTag)
	after.holds(nil, prices)
	after.gives("3", cached.Loaded, "load", pageWith("3"))

	after.do("invalidate", prices, productTag)
	after.gives("4", cached.Loaded, "load", pageWith("4"))
	after.gives("4", cached.Fresh, "load", pageWith("5"))
}

// checkWritesCrossGroup checks that the writes of keys, unlike those of tags, reach the other side.
func checkWritesCrossGroup(t *testing.T, p pair) {
	eachWay := func(name string, opts fields, test func(t *testing.T, writer, other *peer)) {
		p.deploy(t, name+" in the group", opts, test)
		p.deploy(t, name+" outside the group", opts, func(t *testing.T, before, after *peer) { test(t, after, before) })
	}
	onRedis := strings.HasPrefix(p.url, "redis:")
	ops := []string{"set", "unset"}
	if onRedis {
		ops = append(ops, "clear")
	}
	for _, op := range ops {
		eachWay(op+" removes an entry", nil, func(_ *testing.T, writer, other *peer) {
			other.gives("old", cached.Loaded, "load", productTag, oldValue)
			other.holds("old")
			writer.do(op, newValue)
			other.gives("new", cached.Loaded, "load", productTag, newValue)
		})
		eachWay(op+" beats a load", leased, func(_ *testing.T, writer, other *peer) {
			other.startHeldLoad(productTag)
			writer.do(op, newValue)
			other.do("release")
			other.gives("late", cached.Loaded, "result")
			other.gives("new", cached.Loaded, "load", productTag, newValue)
		})
		if !onRedis {
			continue
		}
		eachWay(op+" evicts a near copy", withNear, func(t *testing.T, writer, other *peer) {
			other.do("set", productTag, oldValue)
			other.copies("old")
			writer.do(op, newValue)
			cachetest.Until(t, "the copy is gone", func() bool { return other.do("get").Value == nil })
		})
	}
}

func checkGroupDeployWhileOff(t *testing.T, p pair) {
	setModes := func(instance *peer, mode string) {
		instance.do("set mode", fields{"Mode": mode})
		instance.do("set mode", fields{"Mode": mode}, prices)
	}
	d := newDeployment(t, p.url)
	before := d.startShop(p.a)
	before.gives("1", cached.Loaded, "load", pageWith("1"))
	setModes(before, "off")
	after := d.startShop(p.b, d.grouped(), fields{"Mode": "off"})

	after.do("invalidate", prices, productTag)
	before.gives("2", cached.Loaded, "load", pageWith("2"))
	after.gives("2", cached.Loaded, "load", pageWith("2"))
	before.do("invalidate", prices, productTag)

	setModes(after, "on")
	after.gives("3", cached.Loaded, "load", pageWith("3"))
	after.gives("3", cached.Fresh, "load", pageWith("unused"))
	after.do("invalidate", prices, productTag)
	after.gives("4", cached.Loaded, "load", pageWith("4"))
}
