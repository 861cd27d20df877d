package sim

import (
	"slices"
	"time"

	"github.com/cached/cached"
)

const (
	cacheName = "sim"
	// coldKey is missing until a rush begins, and nobody writes it.
	coldKey = "z"
)

type backendKind string

const (
	likeRedis     backendKind = "like Redis"     // every capability
	likeMemcached backendKind = "like memcached" // no broadcast, Clear or MultiSetter
	bareServers   backendKind = "bare servers"   // no capability but Locator
	sharedMemory  backendKind = "shared memory"
	ownMemory     backendKind = "own memory"
	noBackend     backendKind = "noop"
)

func (k backendKind) remote() bool { return k == likeRedis || k == likeMemcached || k == bareServers }
func (k backendKind) apart() bool  { return k == ownMemory || k == noBackend }

// scenario is all that a seed decides before the fleet starts.
type scenario struct {
	seed      uint64
	instances int
	deployed  int // how many of them have another Version than opts
	backend   backendKind
	servers   int
	opts      cached.Options
	keys      []string // a producer reads only keys that come after its own
	tags      []string // those that calls and producers may name, beside opts.Tags

	length time.Duration // of the workload
	pause  time.Duration // the longest between a worker's calls
	mix    []callKind    // each as often as it is to be picked
	habits habits
	faults faults
	shape  any // what else a test other than TestFleet has picked, for its reports
}

// habits are what callers and producers sometimes do. Each is off in many
// seeds, because what one of them excuses could hide a fault of another.
type habits struct {
	CallOptions bool // calls have options of their own
	Impatience  bool // callers' contexts end
	Mistakes    bool // writes have a bad option, key or value
	Deletions   bool // rows are deleted, and some without a word to the cache
	MarkStorm   bool // a key or a tag is marked without pause
	Rush        bool // one instance reads coldKey again and again, during the first fault if there is one
	EarlyClose  bool // one instance closes while the others go on
	Shutdown    bool // instances close by Shutdown

	Slowness  bool // producers take long
	Failures  bool // they fail or panic
	Hangs     bool // they hang, and some ignore their context
	Nesting   bool // they read other keys
	Overrides bool // they set their result's options
}

func newScenario(seed uint64) *scenario {
	d := newDice(seed, 0, 0, "scenario")
	s := &scenario{
		seed:      seed,
		instances: 3 + d.IntN(3),
		backend:   pickBackend(d),
		servers:   1 + d.IntN(3),
		keys:      []string{"a:1", "a:2", "b:1", "b:2"}[:2+d.IntN(3)],
		tags:      []string{"t", "u"}[:pick(d, 0, 0, 1, 2)],
		length:    d.between(4*time.Second, 12*time.Second),
		mix:       pickMix(d),
	}
	s.pause = s.length / time.Duration(pick(d, 15, 25, 40))
	s.opts = pickOptions(d, s.backend)
	s.deployed = pickDeployed(s)
	s.habits = habits{
		CallOptions: d.oneIn(2),
		Impatience:  d.oneIn(2),
		Mistakes:    d.oneIn(6),
		Deletions:   d.oneIn(2),
		MarkStorm:   d.oneIn(6),
		Rush:        d.oneIn(3),
		EarlyClose:  d.oneIn(6),
		Slowness:    !d.oneIn(3),
		Failures:    d.oneIn(2),
		Hangs:       d.oneIn(4),
		Nesting:     d.oneIn(3),
		Overrides:   d.oneIn(2),
		Shutdown:    d.oneIn(2),
	}
	if s.habits.Shutdown && d.oneIn(3) {
		s.habits.EarlyClose = true
	}
	if s.backend.remote() && !d.oneIn(4) {
		s.faults = pickFaults(d, s)
	}
	return s
}

func pickBackend(d dice) backendKind {
	if d.oneIn(6) {
		return pick(d, sharedMemory, sharedMemory, ownMemory, noBackend)
	}
	return pick(d, likeRedis, likeRedis, likeRedis, likeRedis, likeRedis, likeMemcached, likeMemcached, bareServers)
}

// pickMix leaves out some calls, and makes writes anything from rare to as common as reads.
func pickMix(d dice) []callKind {
	readWeight := pick(d, 1, 4, 16, 64)
	mix := slices.Repeat([]callKind{getOrElseInfo}, 3*readWeight)
	for _, kind := range callKinds {
		switch {
		case d.oneIn(3):
		case kind.role == reads || kind.role == loads:
			mix = append(mix, slices.Repeat([]callKind{kind}, readWeight)...)
		default:
			mix = append(mix, kind)
		}
	}
	return mix
}

func (s *scenario) allKeys() []string { return append(slices.Clone(s.keys), coldKey) }
func (s *scenario) allTags() []string { return slices.Concat(s.opts.Tags, s.tags) }

// leased reports whether one instance loads for all.
func (s *scenario) leased() bool { return s.opts.Lease > 0 && !s.backend.apart() }
