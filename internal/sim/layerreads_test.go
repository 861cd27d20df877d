package sim

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/cached/cached"
	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/history"
)

var lookupMethods = []string{
	"Cache.GetOrElse", "Cache.GetManyOrElse", "Cache.Get", "Cache.GetMany",
	"Loader.Load", "Loader.LoadMany", "BatchLoader.Load", "BatchLoader.LoadMany",
}

// article is the value of every layer.
type article struct {
	ID   string // of its build, as valueOf spells it
	Rows string // such as "a3 b- ", where b is deleted
}

// Equal lets an audit take two builds from the same rows for the same value.
func (a article) Equal(other article) bool { return a.Rows == other.Rows }

// build is what one producer or one Set made for one key. Its Span is that of the producer or the Set.
type build struct {
	history.Span
	id       string
	key      string
	by       int
	call     *call // whose producer made it; nil for a batch loader's and for a Set
	set      bool
	private  bool // it was made in a transaction
	notFound bool
	rows     string

	// It was made either from the origin or from other keys.
	versions map[string]int // by row
	parts    []*lookup
}

// lookup is a call's answer for one key.
type lookup struct {
	*call
	key     string
	private bool    // the call is in a transaction
	value   article // zero for the answer that the key has none
}

type transactionKey struct{}

func inTransaction(ctx context.Context) context.Context {
	return cached.Bypass(context.WithValue(ctx, transactionKey{}, true))
}

func isPrivate(ctx context.Context) bool { return ctx.Value(transactionKey{}) != nil }

// look reads keys of one layer, and records the call and its answers.
func (n *node) look(ctx context.Context, kind callKind, keys ...string) (*call, []*lookup) {
	c := &call{callKind: kind, by: n.id, keys: keys, nested: ctx.Value(buildingKey{}) != nil}
	var values map[string]article
	err := n.recordCall(c, func() (err error) {
		values, err = n.ask(context.WithValue(ctx, callKey{}, c), c)
		c.left = ctx.Err() != nil
		return err
	})
	saysNotFound := c.role == loads && (err == nil || errors.Is(err, cached.ErrNotFound))
	var answers []*lookup
	for _, key := range keys {
		if values[key].ID != "" || saysNotFound {
			answers = append(answers, &lookup{call: c, key: key, private: isPrivate(ctx), value: values[key]})
		}
	}
	n.update(func() { n.lookups = append(n.lookups, answers...) })
	return c, answers
}

func (n *node) ask(ctx context.Context, c *call) (values map[string]article, err error) {
	key := c.keys[0]
	layer := layerOf(key)
	cache := n.caches[layer]
	tags := cached.Tags(n.namedTags(c.keys)...)
	produce := func(ctx context.Context) (article, error) { return n.produceOne(ctx, key) }
	values = map[string]article{}
	switch c.method {
	case "Cache.GetOrElse":
		values[key], err = cache.GetOrElse(ctx, key, produce, tags)
	case "Cache.GetOrElseInfo":
		var info cached.Info
		values[key], info, err = cache.GetOrElseInfo(ctx, key, produce, tags)
		c.source = info.Source
	case "Cache.GetManyOrElse":
		values, err = cache.GetManyOrElse(ctx, c.keys, n.produce, tags)
	case "Cache.Get":
		values[key], _, err = cache.Get(ctx, key)
	case "Cache.GetMany":
		values, err = cache.GetMany(ctx, c.keys)
	case "Loader.Load":
		values[key], err = n.loaders[layer].Load(ctx, key)
	case "Loader.LoadMany":
		values, err = n.loaders[layer].LoadMany(ctx, c.keys)
	case "BatchLoader.Load":
		values[key], err = n.batchLoaders[layer].Load(ctx, key)
	case "BatchLoader.LoadMany":
		values, err = n.batchLoaders[layer].LoadMany(ctx, c.keys)
	default:
		panic("no way to call " + c.method)
	}
	return values, err
}

func (n *node) produceOne(ctx context.Context, key string) (article, error) {
	values, err := n.produce(ctx, []string{key})
	value, found := values[key]
	if err == nil && !found {
		err = cached.ErrNotFound
	}
	return value, err
}

type buildingKey struct{}

// produce is the producer of every layer. It reads first, so that an edit can overtake it.
func (n *node) produce(ctx context.Context, keys []string) (map[string]article, error) {
	n.producing.Add(1)
	defer n.producing.Add(-1)
	d := newDice(n.seed, n.id, n.now(), keys...)
	habits := n.habits
	if n.settling.Load() {
		habits = noHabits
	}
	var builds []*build
	for _, key := range slices.Sorted(slices.Values(keys)) {
		builds = append(builds, n.newBuild(ctx, key))
	}
	if !n.revalidate(ctx, d, builds) {
		if err := n.fill(ctx, d, builds); err != nil {
			return nil, err
		}
	}
	took := d.between(ms, 10*ms)
	if habits.Slowness && d.oneIn(3) {
		took = d.between(10*ms, 300*ms)
	}
	if !clock.Sleep(ctx, took) {
		return nil, ctx.Err()
	}
	if habits.Failures && d.oneIn(8) {
		return nil, errOrigin
	}
	values := map[string]article{}
	for _, b := range builds {
		if value := n.finish(b); !b.notFound {
			values[b.key] = value
		}
	}
	return values, nil
}

func (n *node) newBuild(ctx context.Context, key string) *build {
	b := &build{Span: history.Span{Begin: n.now()}, key: key, by: n.id, private: isPrivate(ctx)}
	b.call, _ = ctx.Value(callKey{}).(*call)
	return b
}

// finish records a build, and returns its value.
func (n *node) finish(b *build) article {
	n.mu.Lock()
	defer n.mu.Unlock()
	b.End = n.now()
	b.id = fmt.Sprint(b.key, ".", len(n.builds))
	n.builds[b.id] = b
	return article{ID: valueOf(b.id), Rows: b.rows}
}

// revalidate reports whether the origin still has the rows of the Previous value, which the build then repeats.
// It reads no cache and adds no tag, so the result has only the tags that the cache keeps for it.
func (n *node) revalidate(ctx context.Context, d dice, builds []*build) bool {
	if !n.Revalidation || len(builds) > 1 || d.oneIn(3) {
		return false
	}
	previous, found := cached.Previous[article](ctx)
	if !found {
		return false
	}
	b := builds[0]
	rows, versions := n.readRows(b.key, n.pickLag(d))
	if rows != previous.Rows {
		return false
	}
	b.rows, b.versions = rows, versions
	return true
}

// fill makes prices from the origin, and the others from their parts.
func (n *node) fill(ctx context.Context, d dice, builds []*build) error {
	var needed []string
	for _, b := range builds {
		needed = append(needed, partsOf[b.key]...)
		if tags := n.tagsFor(b.key); n.ProducerTags && len(tags) > 0 {
			cached.OverrideKey(ctx, b.key, cached.Tags(tags...))
		}
	}
	answers, err := n.lookAtParts(context.WithValue(ctx, buildingKey{}, true), d, needed)
	if err != nil {
		return err
	}
	for _, b := range builds {
		if layerOf(b.key) == 0 {
			b.rows, b.versions = n.readRows(b.key, n.pickLag(d))
			b.notFound = b.rows == deletedRow(b.key)
		}
		for _, key := range partsOf[b.key] {
			part := answers[key]
			b.parts = append(b.parts, part)
			b.rows += part.rows()
		}
	}
	return nil
}

func (lk *lookup) rows() string {
	if lk.value.ID == "" {
		return deletedRow(lk.key)
	}
	return lk.value.Rows
}

// lookAtParts returns an answer for each key. What a Get does not find is loaded next.
func (n *node) lookAtParts(ctx context.Context, d dice, keys []string) (map[string]*lookup, error) {
	keys = slices.Compact(slices.Sorted(slices.Values(keys)))
	answers := map[string]*lookup{}
	for len(keys) > 0 {
		kind := kindNamed(pick(d, n.Methods...))
		if kind.role == reads && n.settling.Load() {
			kind = getOrElseInfo // A Get cannot refresh a stale part, so the outer value would stay stale.
		}
		asked := keys[:1]
		if kind.many {
			asked = slices.DeleteFunc(slices.Clone(keys), func(key string) bool { return len(key) != len(keys[0]) })
		}
		c, found := n.look(ctx, kind, slices.Clone(asked)...)
		if c.role == loads && len(found) < len(asked) {
			return nil, c.err
		}
		for _, lk := range found {
			answers[lk.key] = lk
		}
		keys = slices.DeleteFunc(keys, func(key string) bool { return answers[key] != nil })
	}
	return answers, nil
}

// pickLag returns how far the replica of one read is behind. The cache's times are whole milliseconds.
func (l *layers) pickLag(d dice) time.Duration {
	if l.opts.ReplicaLag == 0 {
		return 0
	}
	longest := l.opts.ReplicaLag - ms
	return pick(d, 0, d.between(0, longest), longest)
}

// readRows returns the rows of key as they were some time ago, and their versions.
func (l *layers) readRows(key string, ago time.Duration) (string, map[string]int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	var text strings.Builder
	versions := map[string]int{}
	for _, row := range rowsIn(key) {
		seen := &edit{}
		for _, e := range l.edits[row] {
			if e.at <= l.now()-ago {
				seen = e
			}
		}
		versions[row] = seen.version
		if seen.deletes {
			text.WriteString(deletedRow(row))
		} else {
			fmt.Fprintf(&text, "%s%d ", row, seen.version)
		}
	}
	return text.String(), versions
}

func deletedRow(row string) string { return row + "- " }
