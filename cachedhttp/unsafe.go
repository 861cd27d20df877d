package cachedhttp

import (
	"bufio"
	"cmp"
	"net"
	"net/http"
)

// write serves an unsafe request, and removes what it has changed.
func (s *server) write(w http.ResponseWriter, r *http.Request) {
	s.noteStatus(w.Header(), "fwd=method")
	target := targetOf(r)
	watcher := &writeWatcher{ResponseWriter: w}
	watcher.invalidate = func() {
		s.invalidateAfter(r.Context(), target, r, cmp.Or(watcher.status, statusOf(w)), w.Header())
	}
	defer watcher.invalidate() // A handler may commit after it has answered, and one that panics may have committed.
	s.next.ServeHTTP(watcher, r)
}

// writeWatcher notes the status of an unsafe request. If its client could
// hear of that before the handler returns, the invalidation is made first, and again at the end.
type writeWatcher struct {
	http.ResponseWriter
	invalidate func()
	status     int
	written    int
	heard      bool
}

func (w *writeWatcher) beforeClientHears() {
	if !w.heard {
		w.heard = true
		w.invalidate()
	}
}

func (w *writeWatcher) WriteHeader(status int) {
	if w.status == 0 && status >= http.StatusOK {
		w.status = status
	}
	w.ResponseWriter.WriteHeader(status)
}

func (w *writeWatcher) Write(p []byte) (int, error) {
	w.status = cmp.Or(w.status, statusOf(w.ResponseWriter))
	w.written += len(p)
	if w.written > unblocked {
		w.beforeClientHears()
	}
	return w.ResponseWriter.Write(p)
}

func (w *writeWatcher) Flush() { _ = w.FlushError() } // http.Flusher has no error.

func (w *writeWatcher) FlushError() error {
	w.beforeClientHears()
	return http.NewResponseController(w.ResponseWriter).Flush()
}

func (w *writeWatcher) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	return http.NewResponseController(w.ResponseWriter).Hijack()
}

func (w *writeWatcher) Unwrap() http.ResponseWriter { return w.ResponseWriter }
