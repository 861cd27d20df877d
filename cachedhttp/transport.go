package cachedhttp

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"strconv"
	"time"

	"github.com/cached/cached/cachedhttp/internal/rfc9111"
)

// Transport returns a transport that stores what it gets from next. Nil means [http.DefaultTransport].
// A response that may be served stale is refreshed in the background.
//
// Put it behind whatever adds credentials to a request, so that it sees them. Transport panics on malformed rules.
func (c *Cache) Transport(next http.RoundTripper, rules Rules) http.RoundTripper {
	if next == nil {
		next = http.DefaultTransport
	}
	return &transport{frontend: c.newFrontend("transport", rules), next: next}
}

type transport struct {
	*frontend
	next http.RoundTripper
}

func (t *transport) RoundTrip(r *http.Request) (*http.Response, error) {
	if r.Method == "" {
		r = r.WithContext(r.Context())
		r.Method = http.MethodGet
	}
	switch {
	case r.URL == nil:
		return t.next.RoundTrip(r)
	case r.Method == http.MethodGet || r.Method == http.MethodHead:
		return t.read(t.stripped(r))
	}
	resp, err := t.pass(r, "fwd=method")
	switch {
	case isSafe(r.Method):
	case err != nil: // It may have arrived all the same.
		t.invalidateAfter(r, r.URL, http.StatusOK, nil)
	default:
		t.invalidateAfter(r, r.URL, resp.StatusCode, resp.Header)
	}
	return resp, err
}

// CloseIdleConnections is for [http.Client.CloseIdleConnections].
func (t *transport) CloseIdleConnections() {
	client := http.Client{Transport: t.next}
	client.CloseIdleConnections()
}

func (t *transport) pass(r *http.Request, status string) (*http.Response, error) {
	resp, err := t.next.RoundTrip(r)
	if err == nil && resp.Header != nil {
		t.noteStatus(resp.Header, status)
	}
	return resp, err
}

func (t *transport) read(r *http.Request) (*http.Response, error) {
	if !canUseCache(r) || (r.Body != nil && r.Body != http.NoBody) {
		return t.pass(r, "fwd=bypass")
	}
	x := t.newExchange(r, r.URL, nil)
	if x.skipsCache() {
		resp, err := t.pass(r, "fwd=bypass")
		if err == nil {
			x.passed(resp.StatusCode, resp.Header)
		}
		return resp, err
	}
	var f *clientFill
	a := x.lookup(r.Context(), func() filler {
		f = &clientFill{x: x, next: t.next}
		return f
	})
	switch {
	case a.answered:
		return t.own(r, f)
	case a.entry != nil:
		return x.response(r, a.entry, a.status), nil
	case r.Context().Err() != nil:
		return nil, context.Cause(r.Context())
	case x.directives.OnlyIfCached():
		return newResponse(r, http.StatusGatewayTimeout, http.Header{}, nil), nil
	case a.err != nil:
		return nil, a.err
	}
	return t.pass(r, "fwd=miss")
}

// own returns the response that r's own fill has got.
func (t *transport) own(r *http.Request, f *clientFill) (*http.Response, error) {
	if f.whole != nil {
		return f.x.response(r, f.whole, f.status), nil
	}
	resp := f.live
	resp.Request = r
	stop := context.AfterFunc(r.Context(), f.cancel)
	resp.Body = &onClose{ReadCloser: resp.Body, after: func() {
		stop()
		f.cancel()
	}}
	part := rfc9111.Select(r.Method, f.x.selectors, resp.StatusCode, resp.Header, resp.ContentLength, time.Now())
	switch {
	case part.Status == resp.StatusCode:
	case part.From > int64(t.maxBody): // Asking again is quicker than reading up to it.
		_ = resp.Body.Close() // Nothing was read that could have failed.
		return t.pass(r, "fwd=miss")
	case part.From == part.To:
		_ = resp.Body.Close() // Likewise.
		resp = newResponse(r, part.Status, resp.Header, nil)
	default:
		body := &section{ReadCloser: resp.Body, skip: part.From, left: part.To - part.From}
		resp = newResponse(r, part.Status, resp.Header, nil)
		resp.Body = body
	}
	t.noteStatus(resp.Header, f.status)
	return resp, nil
}

func (x *exchange) response(r *http.Request, e *entry, cacheStatus string) *http.Response {
	header := make(http.Header, len(e.Header)+3)
	status, body := x.reply(header, e, cacheStatus)
	return newResponse(r, status, header, body)
}

func newResponse(r *http.Request, status int, header http.Header, body []byte) *http.Response {
	resp := &http.Response{
		Status: strconv.Itoa(status) + " " + http.StatusText(status), StatusCode: status,
		Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1,
		Header: header, Body: http.NoBody, ContentLength: max(declaredSize(header), 0), Request: r,
	}
	if len(body) > 0 {
		resp.Body = io.NopCloser(bytes.NewReader(body))
	}
	return resp
}

// onClose is a body that has something to do once it is closed.
type onClose struct {
	io.ReadCloser
	after func()
}

func (c *onClose) Close() error {
	defer c.after()
	return c.ReadCloser.Close()
}

// section is a range of a body.
type section struct {
	io.ReadCloser
	skip, left int64
}

func (s *section) Read(p []byte) (n int, err error) {
	if s.left == 0 {
		return 0, io.EOF
	}
	skipped, err := io.CopyN(io.Discard, s.ReadCloser, s.skip)
	s.skip -= skipped
	if err == nil {
		n, err = s.ReadCloser.Read(p[:min(int64(len(p)), s.left)])
		s.left -= int64(n)
	}
	if err == io.EOF && s.left > 0 { //nolint:errorlint // That very error.
		err = io.ErrUnexpectedEOF
	}
	return n, err
}
