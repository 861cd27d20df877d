package conns

import (
	"cmp"
	"slices"
	"time"
)

const (
	// idleFor is how long a connection must go unused before it is closed.
	idleFor = 30 * time.Second
	// minIdle is how many connections to a server stay however long they are idle.
	minIdle = 2
	// trimmed is what conn.sentAt holds once the connection has been closed for being idle.
	trimmed = -1
)

func (w *Watcher) planTrimLocked(s *server) {
	if !w.KeepIdle && s.trimmer == nil && len(s.conns) > minIdle {
		s.trimmer = time.AfterFunc(idleFor, func() {
			for _, c := range w.takeIdle(s) {
				_ = c.Conn.Close() // Nobody is waiting on it.
			}
		})
	}
}

// takeIdle returns the connections to close, which no request can use from now on.
func (w *Watcher) takeIdle(s *server) (idle []*conn) {
	w.mu.Lock()
	defer w.mu.Unlock()
	type use struct {
		conn *conn
		last int64
	}
	var uses []use
	for c := range s.conns {
		if !c.reading.Load() {
			uses = append(uses, use{c, c.lastRead.Load()})
		}
	}
	slices.SortFunc(uses, func(a, b use) int { return cmp.Compare(b.last, a.last) })
	for _, u := range uses[min(minIdle, len(uses)):] {
		if s.now()-u.last >= int64(idleFor) && u.conn.sentAt.CompareAndSwap(0, trimmed) {
			delete(s.conns, u.conn)
			idle = append(idle, u.conn)
		}
	}
	s.trimmer = nil
	w.planTrimLocked(s)
	return idle
}
