package sim

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cached/cached"
	"github.com/cached/cached/internal/history"
)

func TestLayers(t *testing.T) {
	explore(t, 70, func(seed uint64) (*world, story) {
		l := newLayers(seed)
		return l.world, l
	})
}

// Each instance has three caches. A key is spelled with the rows that its value is built from.
var (
	layerNames = []string{"prices", "lists", "pages"}
	layerKeys  = [][]string{{"a", "b", "c", "d"}, {"ab", "bc", "cd"}, {"abcd", "bcd"}}
	// partsOf has the keys that an outer key's producer reads.
	partsOf = map[string][]string{
		"ab":   {"a", "b"},
		"bc":   {"b", "c"},
		"cd":   {"c", "d"},
		"abcd": {"ab", "cd"},
		"bcd":  {"bc", "d"},
	}
)

func layerOf(key string) int      { return min(len(key), len(layerNames)) - 1 }
func rowsIn(key string) []string  { return strings.Split(key, "") }
func storedKey(key string) string { return layerNames[layerOf(key)] + ":" + key }

// keysWith returns the keys of a layer that are built from a row.
func keysWith(layer int, row string) []string {
	return slices.DeleteFunc(slices.Clone(layerKeys[layer]), func(key string) bool { return !strings.Contains(key, row) })
}

// layersShape is what a seed of TestLayers picks, beside the options.
type layersShape struct {
	Methods      []string      // by which callers and producers read
	Notices      []notice      // by which an edit is told to the caches
	EditEvery    time.Duration // the longest between a row's edits
	ProducerTags bool          // producers add the rows' tags, which otherwise the calls name
	Revalidation bool          // a producer returns Previous if its rows have not changed
	Transactions bool          // some calls and edits have a Bypass context
	Switching    bool          // modes change
}

// layers is a fleet whose values are built from other caches' values, over an origin whose reads may lag.
type layers struct {
	*world
	layersShape
	nodes []*node

	// The record's lock guards these.
	edits      map[string][]*edit // by row; each one's version is its place, from 1
	builds     map[string]*build  // by ID
	lookups    []*lookup
	switches   []modeSwitch
	mismatches []mismatch
}

// node is one instance. Its slices have an element for each layer.
type node struct {
	*layers
	id           int
	caches       []*cached.Cache[article]
	loaders      []*cached.Loader[string, article]
	batchLoaders []*cached.Loader[string, article]
}

// modeSwitch is a call of SetMode, or the mode that a cache began with.
type modeSwitch struct {
	at        time.Duration
	by, layer int
	mode      cached.Mode
}

// mismatch is an audit's report of a wrong value.
type mismatch struct {
	at   time.Duration
	by   int
	keys []string // it is about one of these
}

func newLayers(seed uint64) *layers {
	d := newDice(seed, 0, 0, "layers")
	s := &scenario{
		seed:      seed,
		instances: 2 + d.IntN(2),
		backend:   pickBackend(d),
		servers:   1 + d.IntN(3),
		length:    d.between(3*time.Second, 6*time.Second),
		pause:     pick(d, 100*ms, 300*ms),
		habits:    habits{Impatience: d.oneIn(3), Deletions: d.oneIn(2), Slowness: d.oneIn(2), Failures: d.oneIn(3)},
	}
	if s.backend.apart() {
		s.backend = ownMemory
		s.instances = 1
	}
	s.opts = pickLayerOptions(d, s)
	if s.backend.remote() && d.oneIn(2) {
		s.faults = pickFaults(d, s)
	}
	shape := layersShape{
		Methods:      append(some(d, lookupMethods), getOrElseInfo.method),
		Notices:      pickNotices(d, s.backend),
		EditEvery:    pick(d, time.Second, 4*time.Second),
		ProducerTags: d.oneIn(3),
		Revalidation: d.oneIn(3),
		Transactions: d.oneIn(3),
		Switching:    d.oneIn(3) || s.opts.Mode != cached.ModeOn,
	}
	s.shape = shape
	l := &layers{world: newWorld(s), layersShape: shape, edits: map[string][]*edit{}, builds: map[string]*build{}}
	l.narrate = l.eventsOfRows
	return l
}

func pickLayerOptions(d dice, s *scenario) cached.Options {
	opts := pickOptions(d, s.backend)
	if d.oneIn(2) { // A short life would hide a value that a write has missed.
		opts.FreshFor = pick(d, 0, time.Minute)
		opts.Expire = time.Hour
	}
	// The members of a group in memory find each other by its name, and seeds run side by side.
	opts.Group = pick(d, "", fmt.Sprint("shop", s.seed))
	opts.ReplicaLag = pick(d, 0, 0, 150*ms, 700*ms)
	opts.Audit = pick(d, 0, 0, 0.2, 1)
	if d.oneIn(8) {
		opts.Mode = pick(d, cached.ModeShadow, cached.ModeOff)
	}
	return opts
}

func (l *layers) newNode(id int) *node {
	n := &node{layers: l, id: id}
	opts := l.optionsOf(id) // The caches of an instance have one Backend, as those of a process do.
	opts.Observer.OnEvent = n.observe
	for layer, name := range layerNames {
		cache := must(cached.New[article](name, opts))
		tags := cached.Tags(l.namedTags(layerKeys[layer])...)
		n.caches = append(n.caches, cache)
		n.loaders = append(n.loaders, cached.NewLoader(cache, n.produceOne, tags))
		n.batchLoaders = append(n.batchLoaders, cached.NewBatchLoader(cache, n.produce, cached.Batch{Wait: 5 * ms}, tags))
		l.switches = append(l.switches, modeSwitch{by: id, layer: layer, mode: opts.Mode})
	}
	return n
}

// observe records mismatches. An event has no key, but it has the context of the call that caused it.
func (n *node) observe(ctx context.Context, e cached.Event) {
	if e.Kind != cached.EventMismatch {
		return
	}
	m := mismatch{at: n.now(), by: n.id, keys: layerKeys[slices.Index(layerNames, e.Cache)]}
	if c, known := ctx.Value(callKey{}).(*call); known {
		m.keys = c.keys
	}
	n.update(func() { n.mismatches = append(n.mismatches, m) })
}

// tagsFor returns the tags that the service itself gives to keys: one for each row.
// In a group it tags only the prices, and leaves the outer values to the cache.
func (l *layers) tagsFor(keys ...string) []string {
	if l.opts.Group != "" && layerOf(keys[0]) > 0 {
		return nil
	}
	return slices.Compact(slices.Sorted(slices.Values(rowsIn(strings.Join(keys, "")))))
}

func (l *layers) namedTags(keys []string) []string {
	if l.ProducerTags {
		return nil
	}
	return l.tagsFor(keys...)
}

func (l *layers) run() {
	defer l.closeBackend()
	l.scheduleRestarts()
	for id := range l.instances {
		l.nodes = append(l.nodes, l.newNode(id))
	}
	var actors sync.WaitGroup
	for actor := range workersEach * l.instances {
		actors.Go(func() { l.nodes[actor%l.instances].browse(newDice(l.seed, actor, 0, "reader")) })
	}
	for _, row := range layerKeys[0] {
		actors.Go(func() { l.keepEditing(newDice(l.seed, 0, 0, "editor", row), row) })
	}
	if l.Switching {
		actors.Go(func() { l.keepSwitching(newDice(l.seed, 0, 0, "operator")) })
	}
	if endWithin(&actors, l.length+patience) {
		l.settle()
	} else {
		l.report(progress, "a call or an edit outlasted all patience", "", l.now(), "")
	}
	l.awaitProducers()
	for _, n := range l.nodes {
		for _, cache := range n.caches {
			_ = cache.Close() // TestFleet checks its errors.
		}
	}
}

func (n *node) browse(d dice) {
	for n.now() < n.length {
		time.Sleep(d.between(1, pick(d, 5*ms, n.pause, n.pause)))
		ctx, cancel := n.pickContext(d)
		if n.Transactions && d.oneIn(6) {
			ctx = inTransaction(ctx)
		}
		kind := kindNamed(pick(d, n.Methods...))
		keys := some(d, pick(d, layerKeys...))
		if !kind.many {
			keys = []string{pick(d, keys...)}
		}
		n.look(ctx, kind, keys...)
		cancel()
	}
}

// keepSwitching changes the mode of one cache, of one layer, of one instance, or of all.
func (l *layers) keepSwitching(d dice) {
	for l.now() < l.length {
		time.Sleep(d.between(1, time.Second))
		mode := pick(d, cached.ModeOn, cached.ModeOn, cached.ModeShadow, cached.ModeOff)
		l.setModes(pick(d, every, d.IntN(l.instances)), pick(d, every, d.IntN(len(layerNames))), mode)
	}
}

func (l *layers) setModes(instance, layer int, mode cached.Mode) {
	for _, n := range l.nodes {
		for i, cache := range n.caches {
			if (instance != every && instance != n.id) || (layer != every && layer != i) {
				continue
			}
			l.update(func() { l.switches = append(l.switches, modeSwitch{at: l.now(), by: n.id, layer: i, mode: mode}) })
			if err := cache.SetMode(mode); err != nil || cache.Mode() != mode {
				l.report(safety, "SetMode did not set the mode", "", l.now(), "%v, not %v: %v", cache.Mode(), mode, err)
			}
		}
	}
}

// modesDuring returns the modes that an instance's cache of key had during a span.
func (l *layers) modesDuring(span history.Span, by int, key string) []cached.Mode {
	var modes []cached.Mode
	for _, s := range l.switches {
		switch {
		case s.by != by || s.layer != layerOf(key):
		case s.at < span.Begin:
			modes = []cached.Mode{s.mode}
		case s.at <= span.End:
			modes = append(modes, s.mode)
		}
	}
	return slices.Compact(modes)
}
