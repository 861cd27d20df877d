package cachedhttp

import (
	"bufio"
	"cmp"
	"context"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/cached/cached/cachedhttp/internal/rfc9111"
)

// write serves an unsafe request, and removes what it has changed.
func (s *server) write(w http.ResponseWriter, r *http.Request) {
	s.noteStatus(w.Header(), "fwd=method")
	target := targetOf(r)
	watcher := &writeWatcher{ResponseWriter: w}
	watcher.invalidate = func() {
		s.invalidateAfter(r, target, cmp.Or(watcher.status, statusOf(w)), w.Header())
	}
	defer watcher.invalidate() // A handler may commit after it has answered, and one that panics may have committed.
	s.next.ServeHTTP(watcher, r)
}

// writeWatcher notes the status of an unsafe request. If its client could
// hear of that before the handler returns, the invalidation is made first, and again at the end.
type writeWatcher struct {
	http.ResponseWriter
	invalidate  func()
	status      int
	written     int
	invalidated bool
}

func (w *writeWatcher) invalidateOnce() {
	if !w.invalidated {
		w.invalidated = true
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
	if w.written > bufferedBody {
		w.invalidateOnce()
	}
	return w.ResponseWriter.Write(p)
}

func (w *writeWatcher) Flush() { _ = w.FlushError() } // http.Flusher has no error.

func (w *writeWatcher) FlushError() error {
	w.invalidateOnce()
	return http.NewResponseController(w.ResponseWriter).Flush()
}

func (w *writeWatcher) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	return http.NewResponseController(w.ResponseWriter).Hijack()
}

func (w *writeWatcher) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func isSafe(method string) bool {
	switch method {
	case http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace:
		return true
	}
	return false
}

// invalidateAfter removes what an unsafe request to target has changed, by its response.
// An invalidation that fails is counted and repeated, so the request need not fail.
func (f *frontend) invalidateAfter(r *http.Request, target *url.URL, status int, header http.Header) {
	var tags []string
	for _, group := range rfc9111.Groups(header["Cache-Group-Invalidation"]) {
		tags = append(tags, f.groupTag(target, group))
	}
	if status < http.StatusBadRequest {
		tags = append(tags, f.tagOf(*target))
		for _, reference := range slices.Concat(header["Location"], header["Content-Location"]) {
			u, err := target.Parse(reference)
			if err == nil && (hostOf(u) == hostOf(target) || strings.EqualFold(u.Host, r.Host)) {
				u.Host = target.Host
				tags = append(tags, f.tagOf(*u))
			}
		}
	}
	if len(tags) > 0 {
		_ = f.entries.InvalidateTags(context.WithoutCancel(r.Context()), tags...)
	}
}
