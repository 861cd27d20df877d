package cachedhttp

import (
	"hash/maphash"
	"net/http"
	"net/url"
	"strconv"
	"sync"
)

// maxPaths bounds a writeLog. Past it, every path counts as just written.
const maxPaths = 1 << 14

// paths are the hashes of a request's path, as the client sent it and as outer middleware left it.
// The host and the query play no part: a needless run is better than an old body.
type paths [2]uint64

var pathSeed = maphash.MakeSeed()

func pathsOf(r *http.Request) paths {
	sent := r.URL.Path
	if u, err := url.ParseRequestURI(r.RequestURI); err == nil {
		sent = u.Path
	}
	return paths{maphash.String(pathSeed, sent), maphash.String(pathSeed, r.URL.Path)}
}

// writeLog keeps a read from joining a run that began before a write to its path ended.
// It goes by path and not by key, because a Key may merge many paths or split one.
type writeLog struct {
	mu      sync.Mutex
	count   uint64                 // of the writes so far
	floor   uint64                 // the count when last overflowed
	last    map[uint64]uint64      // the count at each path's last write
	current map[string]*generation // of each key that has reads under way
}

// generation is the reads of one key that may share runs.
type generation struct {
	since uint64 // its runs began after this many writes
	reads int
}

// record notes that a write has ended.
func (l *writeLog) record(written paths) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.count++
	if l.last == nil || len(l.last) >= maxPaths {
		l.last = map[uint64]uint64{}
		l.floor = l.count - 1
	}
	for _, path := range written {
		l.last[path] = l.count
	}
}

// enter returns the key of the runs that a read may join, and a func to call when the read ends.
func (l *writeLog) enter(key string, read paths) (runKey string, leave func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	g := l.current[key]
	if g == nil || g.since < max(l.floor, l.last[read[0]], l.last[read[1]]) {
		if l.current == nil {
			l.current = map[string]*generation{}
		}
		g = &generation{since: l.count}
		l.current[key] = g
	}
	g.reads++
	return strconv.FormatUint(g.since, 10) + " " + key, func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		g.reads--
		if g.reads == 0 && l.current[key] == g {
			delete(l.current, key)
		}
	}
}
