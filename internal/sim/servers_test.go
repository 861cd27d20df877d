package sim

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"strings"
	"sync"
	"time"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/history"
	"github.com/cached/cached/internal/wire"
)

const largestValue = 2 << 10

var errWriteRefused = errors.New("the server takes no such write")

// cluster is the servers. The first also carries the messages.
type cluster struct {
	*scenario
	stopwatch

	mu            sync.Mutex // guards the rest, and is held while a request is applied
	items         map[string]item
	subscriptions map[*subscription]bool
	landings      []landing
	strays        []string // the keys and channels that came without the Prefix
}

type item struct {
	value   []byte
	expires time.Duration
}

// request says where a write comes from.
type request struct {
	by        int
	sent      time.Duration
	abandoned bool // its sender no longer waits for it
}

// landing is a write that a server took.
type landing struct {
	request
	at      time.Duration
	key     string // as it is stored
	swap    bool
	content content
	brings  bool // the key did not already hold this answer
}

// content is what the checks need of an entry, in its writer's own variant.
type content struct {
	id       string
	notFound bool
	text     string // of all its variants, for a report
}

func newCluster(s *scenario, c stopwatch) *cluster {
	return &cluster{scenario: s, stopwatch: c, items: map[string]item{}, subscriptions: map[*subscription]bool{}}
}

// bare returns a key or a channel without the Prefix, which is how the servers and the checks know it.
func (c *cluster) bare(name string) string {
	rest, found := strings.CutPrefix(name, c.opts.Prefix)
	if !found {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.strays = append(c.strays, name)
	}
	return rest
}

func (w *world) checkPrefix() {
	if strays := w.cluster.strays; len(strays) > 0 {
		w.report(safety, "the backend saw a name without the Prefix", "", 0, "%q", strays[0])
	}
}

// serverOf places a key, as it is stored.
func (s *scenario) serverOf(key string) int {
	sum := s.seed
	for _, b := range []byte(key) {
		sum += uint64(b)
	}
	return int(sum % uint64(s.servers))
}

func entryKey(key string) string  { return cacheName + ":" + key }
func recordKey(tag string) string { return ":" + cacheName + ":" + tag }

// serversOf returns those that hold a key and some tags.
func (s *scenario) serversOf(key string, tags []string) []int {
	servers := []int{s.serverOf(entryKey(key))}
	for _, tag := range tags {
		servers = append(servers, s.serverOf(recordKey(tag)))
	}
	return servers
}

func (c *cluster) empty(server int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	maps.DeleteFunc(c.items, func(key string, _ item) bool { return c.serverOf(key) == server })
}

func (c *cluster) getLocked(key string) ([]byte, bool) {
	it, found := c.items[key]
	if !found || it.expires <= c.now() {
		return nil, false
	}
	return bytes.Clone(it.value), true
}

// putLocked stores a value, or with a nil one removes the key.
func (c *cluster) putLocked(r request, it backend.Item, swap bool) error {
	removes := it.Value == nil || it.TTL < 0
	now := c.now()
	for _, f := range c.faults.on(c.serverOf(it.Key)).during(now, now) {
		if f.kind == readOnly || (f.kind == full && !removes) {
			return errWriteRefused
		}
	}
	if len(it.Value) > largestValue {
		return fmt.Errorf("a value of %d bytes is %w", len(it.Value), backend.ErrTooLarge)
	}
	l := landing{request: r, at: now, key: it.Key, swap: swap, content: content{text: "nothing"}}
	if removes {
		delete(c.items, it.Key)
		c.landings = append(c.landings, l)
		return nil
	}
	old, _ := c.getLocked(it.Key)
	was := contentOf(it.Key, old, c.versionAt(r.by))
	l.content = contentOf(it.Key, it.Value, c.versionAt(r.by))
	l.brings = !swap || was.id != l.content.id || l.content.notFound
	c.landings = append(c.landings, l)
	expires := history.Never
	if it.TTL > 0 {
		expires = now + it.TTL
	}
	c.items[it.Key] = item{value: it.Value, expires: expires}
	return nil
}

func (c *cluster) swapLocked(r request, old []byte, it backend.Item) (bool, error) {
	current, found := c.getLocked(it.Key)
	holds := func(value []byte) bool { return found == (value != nil) && bytes.Equal(current, value) }
	switch {
	case holds(old):
		err := c.putLocked(r, it, true)
		return err == nil, err
	case holds(it.Value):
		return true, nil
	}
	return false, nil
}

func contentOf(key string, value []byte, version string) content {
	if value == nil || strings.HasPrefix(key, ":") {
		return content{text: string(value)}
	}
	variants, err := wire.Variants(value)
	if err != nil {
		return content{text: err.Error()}
	}
	var own content
	var texts []string
	for _, variant := range variants {
		c := contentOfVariant(variant)
		if variant.Version == version {
			own = c
		}
		texts = append(texts, c.text)
	}
	own.text = strings.Join(texts, " | ")
	return own
}

func contentOfVariant(entry wire.Entry) content {
	plain, err := entry.Plain()
	if err != nil {
		return content{text: err.Error()}
	}
	c := content{id: idOf(string(plain)), notFound: entry.NotFound}
	c.text = c.id
	if entry.NotFound {
		c.text = "not found"
	}
	if entry.Claim != "" {
		c.text += " claimed"
	}
	if entry.Version != "" {
		c.text += " (" + entry.Version + ")"
	}
	return c
}
